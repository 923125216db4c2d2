//! What a write, an invalidation or the change feed does to memory.

use std::any::Any;
use std::sync::Arc;

use daytank_model::{Cursor, Result, Row, StatementKind, TableStats};

use super::LoadState;
use super::engine::Engine;
use super::state::State;
use super::warm::out_of_reach;
use crate::coherence::{DOUBT, Lease, Member, Registry, Watcher};

/// When more keys than this change between two polls, the table is forgotten and loaded afresh.
pub(super) const MAX_CHANGED_KEYS: usize = 100_000;

impl<R: Row> Engine<R> {
    /// Forgets a key, and voids the loads of it that are under way. Returns the row to drop.
    pub(super) fn invalidate_key(&self, state: &mut State<R>, key: &R::Key) -> Option<Arc<R>> {
        state.guard.note_change(key);
        state.key_flights.remove(key);
        state.outdate_snapshot(key);
        let old = self.rows.remove(key);
        state.known.unlearn(key, old.as_deref(), self.rows.len());
        old
    }

    /// Forgets keys in this cache alone. With `doubted`, they are not cached again for a while.
    pub(super) fn invalidate_keys(&self, keys: &[R::Key], doubted: bool) {
        let until = self.shared.clock.now().plus(DOUBT);
        for keys in keys.chunks(512) {
            let mut state = self.state.write();
            if doubted {
                keys.iter().for_each(|key| state.guard.doubt(key.clone(), until));
            }
            let old: Vec<_> = keys.iter().map(|key| self.invalidate_key(&mut state, key)).collect();
            self.limit_dirt(&mut state);
            drop((state, old));
        }
        self.tell_listeners(Some(keys), false);
    }

    /// Lets keys be cached again once their commit has had time to land.
    pub(super) fn end_doubts(&self) {
        if self.state.read().guard.has_doubts() {
            let mut state = self.state.write();
            let doubted_all = state.guard.doubts_all();
            for key in state.guard.end_doubts(self.shared.clock.now()) {
                self.invalidate_key(&mut state, &key);
            }
            if doubted_all && !state.guard.doubts_all() {
                state.known.drop_completeness();
            }
        }
    }

    /// Tells the cached queries, and the other caches of this table, that these keys changed.
    pub(super) fn announce(&self, keys: &[R::Key], doubted: bool) {
        if doubted {
            self.group.doubt(self.shared.clock.now().plus(DOUBT));
        }
        self.group.note_change();
        let mut other_models = self.group.members();
        other_models.retain(|member| {
            let twin = (&**member as &dyn Any).downcast_ref::<Self>();
            twin.filter(|twin| !std::ptr::eq(*twin, self))
                .into_iter()
                .for_each(|twin| twin.invalidate_keys(keys, doubted));
            twin.is_none()
        });
        // Another model may have another key, so it cannot be told which rows these are.
        Registry::catch_up(&other_models, &self.shared.follower, doubted);
    }

    pub(super) fn clear(&self) {
        let mut state = self.state.write();
        state.guard.void_all();
        state.key_flights.clear();
        state.warm = None;
        state.sweep.iter().for_each(|sweep| sweep.stop(LoadState::Cancelled));
        state.known.clear();
        let old = self.rows.clear();
        self.report_use(&state);
        drop((state, old));
        self.tell_listeners(None, false);
    }
}

impl<R: Row> Watcher for Engine<R> {
    fn topic(&self) -> &str {
        self.parts.keys.as_ref().map_or("", |keys| keys.topic())
    }

    fn lease(&self) -> &Lease {
        &self.lease
    }

    fn apply(&self, from: &Cursor, to: &Cursor) -> Result<()> {
        let read =
            || self.parts.keys.as_ref().map(|feed| feed.changed_keys(from, to, MAX_CHANGED_KEYS));
        match self.meter.timed(StatementKind::Changes, read).transpose()?.flatten() {
            Some(keys) => self.invalidate_keys(&keys, false),
            None => self.restart(),
        }
        self.group.note_change();
        Ok(())
    }

    fn apply_keys(&self, keys: &[u8]) {
        match R::codec().map(|codec| codec.key.unpack_all(keys).collect::<Result<Vec<_>>>()) {
            Some(Ok(keys)) => self.invalidate_keys(&keys, false),
            _ => self.restart(),
        }
        self.group.note_change();
    }

    fn restart(&self) {
        let has_started = self.state.read().sweep.is_some();
        self.empty();
        if has_started {
            log::info!("{:?}: reloading, since the log cannot say which rows changed", self.name);
            self.start_by_strategy();
        }
    }

    fn empty(&self) {
        self.set_aside(&out_of_reach());
        self.clear();
        self.group.note_change();
    }

    fn blind_spot(&self) -> Option<String> {
        self.parts.keys.as_ref()?.blind_spot()
    }

    /// Clients are not told when a row expires, so a served table keeps to the bound.
    fn has_time_to_live(&self) -> bool {
        self.expires && self.listeners.read().is_empty()
    }
}

impl<R: Row> Member for Engine<R> {
    fn stats(&self) -> TableStats {
        self.table_stats()
    }

    fn is_watched(&self) -> bool {
        self.lease.max_staleness().is_some()
    }

    fn forget(&self, doubted: bool) {
        if doubted {
            self.state.write().guard.doubt_all(self.shared.clock.now().plus(DOUBT));
        }
        self.clear();
    }
}
