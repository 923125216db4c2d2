//! The tables that can be in a view, and the taking of one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use daytank_model::{Error, ErrorKind, Moment, Result};

use super::follower::Follower;
use super::publication::{Publication, TableId};
use super::publisher::Publisher;

/// A table that may be in a view.
pub(crate) trait Viewable: Send + Sync {
    fn id(&self) -> TableId;
    /// A count of what the process has learned of the table, other than through steps.
    fn learned(&self) -> u64;
    /// The poll that brings in what the process has committed past the cache, or 0 if none is due.
    fn poll_due(&self) -> u64;
    /// Whether it is published, is within its bound, and shows all that the process has learned.
    fn is_current(&self) -> bool;
    /// The same, up to that count and poll, and for a call that began at that moment. The bound runs to the
    /// start of a call, so a poll that is slower than the bound still serves those who waited for it.
    fn shows(&self, learned: u64, poll: u64, call_began: Moment) -> bool;
    /// Whether no wait would bring it into a view.
    fn is_left_out(&self) -> bool;
    /// Waits up to `limit` for its rows, and makes its mirror. Says whether it is worth a poll.
    fn prepare(&self, limit: Duration) -> Result<bool>;
}

#[derive(Default)]
pub(crate) struct ViewableTables(ArcSwap<Vec<Arc<dyn Viewable>>>);

impl ViewableTables {
    pub(crate) fn add(&self, table: Arc<dyn Viewable>) {
        self.0.rcu(|tables| Vec::from_iter(tables.iter().cloned().chain([table.clone()])));
    }

    pub(crate) fn remove(&self, id: TableId) {
        self.0.rcu(|tables| Vec::from_iter(tables.iter().filter(|it| it.id() != id).cloned()));
    }

    /// Whether this table could be in a view, now or after a wait.
    pub(crate) fn expects(&self, id: TableId) -> bool {
        self.0.load().iter().any(|table| table.id() == id && !table.is_left_out())
    }

    /// The latest publication, if it has all that a view should.
    #[inline]
    pub(crate) fn current(&self, publisher: &Publisher) -> Option<Guard<Arc<Publication>>> {
        let latest = publisher.latest();
        let is_ready = |table: &Arc<dyn Viewable>| match latest.erased(table.id()) {
            Some(_) => table.is_current(),
            None => table.is_left_out(),
        };
        // A table is let go only after its step has been published, which would show here.
        let is_current = self.0.load().iter().all(is_ready);
        (is_current && Arc::ptr_eq(&latest, &publisher.latest())).then_some(latest)
    }

    /// The same, after a wait of up to `limit` for tables that are loading, and a poll if need be.
    pub(crate) fn wait(&self, follower: &Follower, limit: Duration) -> Result<Arc<Publication>> {
        let (began, call_began, publisher) = (Instant::now(), follower.now(), follower.publisher());
        loop {
            let mut awaited = Vec::new();
            for table in self.0.load_full().iter() {
                let is_mirrored = table.prepare(limit.saturating_sub(began.elapsed()))?;
                awaited.push((table.clone(), table.learned(), table.poll_due(), is_mirrored));
            }
            // The publication, whether none of its tables is behind, and whether it lacks none.
            let look = || {
                let (latest, mut is_fresh, mut is_whole) =
                    (Guard::into_inner(publisher.latest()), true, true);
                for (table, learned, poll, is_mirrored) in &awaited {
                    match latest.erased(table.id()) {
                        Some(_) => is_fresh &= table.shows(*learned, *poll, call_began),
                        None => is_whole &= !is_mirrored || table.is_left_out(),
                    }
                }
                (latest, is_fresh, is_whole)
            };
            if let (latest, true, true) = publisher.between_steps(look) {
                return Ok(latest);
            }
            let polled = follower.poll();
            let is_late = began.elapsed() >= limit;
            match (publisher.between_steps(look), polled) {
                ((latest, true, is_whole), _) if is_whole || is_late => return Ok(latest),
                (_, Err(error)) => return Err(error),
                _ if is_late => return Err(too_slow()),
                _ => {}
            }
        }
    }
}

fn too_slow() -> Error {
    Error::new(ErrorKind::Timeout, "the tables could not be brought within max_staleness in time")
}
