//! The server as a change feed.

use std::sync::Arc;
use std::time::Duration;

use daytank_manager::Delivery;
use daytank_model::{
    ChangeFeed, Cursor, Error, ErrorKind, FeedStatus, Frozen, Moment, Result, Subscription,
};

use super::pinned::Pinned;
use super::servers::Servers;
use super::unexpected;
use crate::wire::{self, Answer, Call, Changes, News};

/// A poll that needs more replies than this is losing its race with the writers.
const MAX_PAGES: usize = 200;

/// Polls on demand, for a table's start and for `sync`. All other news is delivered.
pub(super) struct Feed(pub(super) Arc<Servers>);

/// How the subscriptions stand, once no reply has left any news out.
struct Pages {
    statuses: Vec<FeedStatus>,
    /// The cursors that the last request was sent with, if an earlier one had moved them on.
    sent: Vec<Option<Cursor>>,
    answer: Answer,
}

impl ChangeFeed for Feed {
    fn poll(&self, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        self.read_pages(&Call::Sync, subscriptions).map(|pages| pages.statuses)
    }

    /// A server's view has all that it told of before the request came.
    fn freeze(&self, subscriptions: &[Subscription]) -> Result<Option<Frozen>> {
        let pin = wire::unique()?;
        match self.read_pages(&Call::Pin { pin }, subscriptions) {
            Ok(Pages { statuses, sent, answer: Answer::Pinned(faults) }) => {
                let topics = subscriptions.iter().map(|each| each.topic.clone());
                let reader =
                    Box::new(Pinned::new(self.0.clone(), pin, topics.zip(faults).collect()));
                Ok(Some(Frozen { statuses, reached: sent, reader }))
            }
            Ok(_) => Err(unexpected()),
            Err(error) if error.kind() == ErrorKind::Encoding => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl Feed {
    fn read_pages(&self, call: &Call, subscriptions: &[Subscription]) -> Result<Pages> {
        let mut asked = subscriptions.to_vec();
        // For each topic, the keys so far, or `None` once some have been missed.
        let mut changed_keys = vec![Some(Vec::new()); asked.len()];
        for page in 0..MAX_PAGES {
            let exchange = self.0.read(call.clone(), &asked);
            let answer = exchange.outcome.map_err(|fault| fault.to_error())?;
            if exchange.news.len() != asked.len() {
                return Err(unexpected());
            }
            let sent = asked.iter().map(|each| each.cursor.clone().filter(|_| page > 0)).collect();
            let (is_last, mut statuses) = (!exchange.news.iter().any(is_partial), Vec::new());
            for ((asked, earlier), news) in
                asked.iter_mut().zip(&mut changed_keys).zip(exchange.news)
            {
                news.problem.map_or(Ok(()), |problem| Err(problem.to_error()))?;
                let status = status(news.changes);
                match &status {
                    Some(FeedStatus::ChangedKeys(_, keys)) => {
                        earlier.iter_mut().for_each(|it| it.extend(keys))
                    }
                    Some(FeedStatus::Restarted(to)) => {
                        (*earlier, asked.cursor) = (None, Some(to.clone()))
                    }
                    _ => {}
                }
                let to = status.as_ref().and_then(FeedStatus::followed_to).cloned();
                asked.cursor = to.clone().or(asked.cursor.take());
                statuses.extend(match (to, is_last) {
                    (Some(to), true) => Some(match earlier.take() {
                        Some(keys) => changed(to, keys),
                        None => FeedStatus::Restarted(to),
                    }),
                    _ => status,
                });
            }
            if is_last {
                return Ok(Pages { statuses, sent, answer });
            }
        }
        Err(Error::new(ErrorKind::Timeout, "the tables change faster than the client can follow"))
    }
}

/// News as the manager takes it. The request left at `sent`, and cannot have arrived sooner.
pub(super) fn delivery(asked: Subscription, news: News, sent: Moment) -> Delivery {
    let mut delivery = Delivery::new(asked);
    let offset = Duration::from_micros(news.confirmed_micros.unsigned_abs());
    if !is_partial(&news) {
        delivery.confirmed = match news.confirmed_micros {
            0.. => sent.plus(offset),
            _ => Moment::default().plus(sent.since(Moment::default()).saturating_sub(offset)),
        };
    }
    delivery.problem = news.problem.map(|problem| problem.to_error());
    delivery.status = status(news.changes);
    delivery
}

pub(super) fn is_partial(news: &News) -> bool {
    matches!(news.changes, Changes::Keys { more: true, .. } | Changes::Unknown)
}

fn status(changes: Changes) -> Option<FeedStatus> {
    match changes {
        Changes::Unknown => None,
        Changes::Keys { cursor, keys, .. } => Some(changed(Cursor::new(cursor.0), keys.0)),
        Changes::Restarted { cursor } => Some(FeedStatus::Restarted(Cursor::new(cursor.0))),
        Changes::Broken(fault) => Some(FeedStatus::Broken(fault.to_error())),
    }
}

fn changed(to: Cursor, keys: Vec<u8>) -> FeedStatus {
    if keys.is_empty() { FeedStatus::Unchanged(to) } else { FeedStatus::ChangedKeys(to, keys) }
}
