//! Joins calls to caches: every reply's news is delivered, and a long poll covers idle time.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_manager::{Delivery, Manager};
use daytank_model::{ErrorKind, Result, Subscription};
use parking_lot::Once;

use super::feed::{delivery, is_partial};
use super::servers::{Exchange, Servers};
use crate::limits::LONG_POLL;
use crate::wire::{Answer, Attempt, Call, Changes, Outcome};

/// Between long polls, so that a busy table costs each client a bounded number of them.
const PAUSE: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

pub(super) struct Link {
    pub(super) servers: Arc<Servers>,
    pub(super) manager: Manager,
    pub(super) max_staleness: Duration,
    listener: Once,
}

impl Link {
    pub(super) fn new(servers: Arc<Servers>, manager: Manager, max_staleness: Duration) -> Self {
        Self { servers, manager, max_staleness, listener: Once::new() }
    }

    pub(super) fn read(&self, call: Call) -> Result<Answer> {
        let following = self.manager.subscriptions();
        let exchange = self.servers.read(call, &following);
        self.deliver(following, exchange).0.map_err(|fault| fault.to_error())
    }

    /// The outcome, and whether every cache has taken in all the changes before the reply.
    pub(super) fn write(&self, call: impl Fn(Attempt) -> Call) -> (Outcome, bool) {
        let following = self.manager.subscriptions();
        let exchange = self.servers.write(call, &following);
        self.deliver(following, exchange)
    }

    /// A write of nobody knows which rows. The caches show it before this returns.
    pub(super) fn operate(&self, call: impl Fn(Attempt) -> Call) -> Result<Answer> {
        let (outcome, is_current) = self.write(call);
        let outcome = outcome.map_err(|fault| fault.to_error());
        let may_have_run =
            outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::UnknownOutcome);
        if may_have_run && !is_current && self.manager.sync().is_err() {
            self.manager.invalidate_all();
        }
        outcome
    }

    /// Tables that are off and queries follow nothing, but the server's caches must catch up for them.
    pub(super) fn sync(&self) -> Result<()> {
        if self.manager.subscriptions().is_empty() {
            self.read(Call::Sync).map(drop)
        } else {
            self.manager.sync()
        }
    }

    /// Starts the long polls, which go on for as long as the client is in use.
    pub(super) fn start_listening(self: &Arc<Self>) {
        self.listener.call_once(|| {
            let (link, thread) = (Arc::downgrade(self), std::thread::Builder::new());
            if let Err(cause) = thread.name("daytank-listener".into()).spawn(move || listen(&link))
            {
                // Leases then lapse between calls, which costs speed alone.
                log::error!("cannot start the thread for long polls: {cause}");
            }
        });
    }

    fn deliver(&self, following: Vec<Subscription>, exchange: Exchange) -> (Outcome, bool) {
        let Exchange { outcome, news, sent } = exchange;
        let is_whole = news.iter().all(|news| !is_partial(news) && news.problem.is_none());
        let now = self.manager.clock().now();
        let deliveries: Vec<_> = following
            .into_iter()
            .zip(news)
            .map(|(asked, news)| {
                let mut delivery = delivery(asked, news, sent);
                delivery.confirmed = delivery.confirmed.min(now);
                delivery
            })
            .collect();
        (outcome, self.manager.deliver(&deliveries) && is_whole)
    }

    /// One long poll, and the pause before the next, or `None` if it failed.
    fn listen_once(&self) -> Option<Duration> {
        let following = self.manager.subscriptions();
        // A quarter of the bound leaves time for a reply to be overtaken, or for one to be lost.
        let Some(held) = self.manager.tightest_bound().map(|bound| LONG_POLL.min(bound / 4)) else {
            return Some(5 * PAUSE);
        };
        let exchange =
            self.servers.read(Call::Listen { millis: held.as_millis() as u64 }, &following);
        if let Err(fault) = &exchange.outcome {
            let failed = |asked| {
                let mut delivery = Delivery::new(asked);
                delivery.problem = Some(fault.to_error());
                delivery
            };
            self.manager.deliver(&Vec::from_iter(following.into_iter().map(failed)));
            return None;
        }
        let has_more = exchange
            .news
            .iter()
            .any(|news| matches!(news.changes, Changes::Keys { more: true, .. }));
        let is_troubled = exchange
            .news
            .iter()
            .any(|news| news.problem.is_some() || matches!(news.changes, Changes::Broken(_)));
        let _ = self.deliver(following, exchange);
        Some(if has_more {
            Duration::ZERO
        } else if is_troubled {
            held.min(10 * PAUSE)
        } else {
            held.min(PAUSE)
        })
    }
}

fn listen(link: &Weak<Link>) {
    let mut backoff = PAUSE;
    while let Some(link) = link.upgrade() {
        let pause = catch_unwind(AssertUnwindSafe(move || link.listen_once())).ok().flatten();
        backoff = if pause.is_some() { PAUSE } else { MAX_BACKOFF.min(2 * backoff) };
        // The jitter keeps a fleet from returning to a restarted server all at once.
        std::thread::sleep(pause.unwrap_or_else(|| backoff.mul_f64(0.5 + fastrand::f64() / 2.0)));
    }
}
