//! How near a table is to being wholly held, and what its mirror has yet to hear of.

use std::sync::Arc;

use daytank_model::{Moment, Row};

use super::backlog::Backlog;
use super::held::HeldRows;
use super::state::State;
use crate::coherence::Watch;
use crate::support::sync::RwLock;

pub(crate) struct Wholeness<R: Row> {
    /// The row store's, which this only reads.
    state: Arc<RwLock<State<R>>>,
    obstacle: Option<&'static str>,
    backlog: Backlog<R::Key>,
}

impl<R: Row> Wholeness<R> {
    pub(super) fn new(state: Arc<RwLock<State<R>>>, rows: &HeldRows<R>, watch: &Watch) -> Self {
        Self { state, obstacle: obstacle(rows, watch), backlog: Backlog::new() }
    }

    /// Which setting keeps every row from being held and followed, and what to change.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        self.obstacle
    }

    #[inline]
    pub(crate) fn backlog(&self) -> &Backlog<R::Key> {
        &self.backlog
    }

    /// Whether nothing stands in the way, and every key is known and, unless some
    /// `may_be_unloaded`, held or dirty.
    pub(crate) fn is_whole(&self, may_be_unloaded: bool) -> bool {
        let state = self.state.read();
        self.is_complete(&state) && (may_be_unloaded || state.known().unloaded().is_empty())
    }

    /// Up to `limit` keys that have changed, and whose rows would be kept if they were read now.
    pub(crate) fn dirty_keys(&self, limit: usize) -> Vec<R::Key> {
        let state = self.state.read();
        let (dirty, guard) = (state.known().dirty().iter(), state.guard());
        dirty.filter(|key| guard.allows(guard.now(), key)).take(limit).cloned().collect()
    }

    /// Starts the backlog's keys with those that may exist and are not held, if all are known.
    pub(crate) fn record_unheld_keys(&self) -> bool {
        let state = self.state.read();
        let (known, is_complete) = (state.known(), self.is_complete(&state));
        self.backlog.record(is_complete);
        self.backlog.add_keys(known.dirty().iter().chain(known.unloaded()));
        is_complete
    }

    /// Call this under the store's lock, so that a mirror that begins gets each change one way or
    /// the other.
    pub(super) fn owe(&self, keys: &[R::Key]) {
        if !keys.is_empty() {
            self.backlog.add_keys(keys);
            self.backlog.note();
        }
    }

    /// With no obstacle nothing expires, so any moment will do.
    fn is_complete(&self, state: &State<R>) -> bool {
        self.obstacle.is_none() && state.known().is_complete(Moment::default())
    }
}

fn obstacle<R: Row>(rows: &HeldRows<R>, watch: &Watch) -> Option<&'static str> {
    Some(if watch.is_off() {
        "it holds no rows: choose Loading::Full or Loading::Background"
    } else if watch.max_staleness().is_none() {
        "it is not watched: build it with watch()"
    } else if rows.account().is_some() {
        "it is under a budget: build it without max_memory, max_entries, budget or memory_tier"
    } else if rows.expires() {
        "its rows expire: build it without time_to_live or time_to_idle"
    } else {
        return None;
    })
}
