//! The server as a change feed.

use std::sync::Arc;
use std::time::Duration;

use daytank_manager::Delivery;
use daytank_model::{
    ChangeFeed, Cursor, Error, ErrorKind, FeedStatus, Moment, Result, Subscription,
};

use super::servers::Servers;
use super::unexpected;
use crate::wire::{Call, Changes, News};

/// A poll that needs more replies than this is losing its race with the writers.
const MAX_PAGES: usize = 200;

/// Polls on demand, for a table's start and for `sync`. All other news is delivered.
pub(super) struct Feed(pub(super) Arc<Servers>);

impl ChangeFeed for Feed {
    fn poll(&self, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        let mut statuses: Vec<Option<FeedStatus>> = vec![None; subscriptions.len()];
        let mut open: Vec<_> =
            subscriptions.iter().map(|each| (each.clone(), Vec::new())).enumerate().collect();
        for _ in 0..MAX_PAGES {
            let asked: Vec<_> = open.iter().map(|(_, (asked, _))| asked.clone()).collect();
            let exchange = self.0.read(Call::Sync, &asked);
            exchange.outcome.map_err(|fault| fault.to_error())?;
            if exchange.news.is_empty() && !open.is_empty() {
                return Err(unexpected());
            }
            for ((at, (asked, earlier)), news) in open.iter_mut().zip(exchange.news) {
                statuses[*at] = match (news.changes, news.problem) {
                    (_, Some(problem)) => return Err(problem.to_error()),
                    (Changes::Keys { cursor, keys, more }, _) => {
                        earlier.extend(keys.0);
                        asked.cursor = Some(Cursor::new(cursor.0));
                        asked
                            .cursor
                            .clone()
                            .filter(|_| !more)
                            .map(|to| changed(to, std::mem::take(earlier)))
                    }
                    (changes, _) => status(changes),
                };
            }
            open.retain(|(at, _)| statuses[*at].is_none());
            if open.is_empty() {
                return Ok(statuses.into_iter().flatten().collect());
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
