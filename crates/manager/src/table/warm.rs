//! Reads from a snapshot after a restart.
//!
//! A snapshot is a load with a very old ticket: it is good for every key but those that have changed
//! since it was taken. Any fault in it sets it aside, and the same read goes to the database.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use daytank_model::{Error, ErrorKind, FeedStatus, Result, Row, RowSource, Selection};
use foldhash::HashSet;

use super::changes::MAX_CHANGED_KEYS;
use super::engine::{Engine, Keyed, find};
use super::state::State;
use crate::coherence::Watcher;
use crate::snapshot::Snapshot;

pub(super) struct Warm<R: Row> {
    pub(super) snapshot: Arc<Snapshot<R>>,
    /// The keys that the snapshot cannot answer for.
    pub(super) changed: HashSet<R::Key>,
}

impl<R: Row> State<R> {
    pub(super) fn outdate_snapshot(&mut self, key: &R::Key) {
        if let Some(warm) = &mut self.warm {
            warm.changed.insert(key.clone());
        }
        self.warm.take_if(|warm| warm.changed.len() > 3 * MAX_CHANGED_KEYS);
    }

    pub(super) fn changed_since_snapshot(&self) -> Vec<R::Key> {
        self.warm.iter().flat_map(|warm| warm.changed.iter().cloned()).collect()
    }
}

impl<R: Row> Engine<R> {
    /// Takes up the stored snapshot, so that the first poll catches up from its cursor.
    pub(super) fn open_snapshot(&self) {
        let open = || {
            let Some(snapshot) = Snapshot::open(self.shelf()?)? else { return Ok(()) };
            if let FeedStatus::Restarted(_) =
                self.shared.follower.ask(self.topic(), Some(snapshot.horizon()))?
            {
                return Err(out_of_reach());
            }
            let changed = snapshot.missing_keys()?.into_iter().collect();
            self.lease.resume_at(snapshot.cursor());
            self.state.write().warm = Some(Warm { snapshot: Arc::new(snapshot), changed });
            Ok(())
        };
        open().unwrap_or_else(|reason| self.log_set_aside(&reason));
    }

    pub(super) fn set_aside(&self, reason: &Error) {
        if self.state.write().warm.take().is_some() {
            self.log_set_aside(reason);
        }
    }

    fn log_set_aside(&self, reason: &Error) {
        self.snapshot_failed.store(true, Relaxed);
        log::warn!("{:?}: the snapshot is set aside: {}", self.name, reason.chain());
    }

    pub(super) fn snapshot_in_use(&self) -> Option<Arc<Snapshot<R>>> {
        self.settings.snapshots.as_ref()?;
        self.state.read().warm.as_ref().map(|warm| warm.snapshot.clone())
    }

    /// The snapshot's rows that have not changed since, or `None` if it cannot say. The caller holds
    /// a ticket, which covers the changes that come later.
    pub(super) fn select_stored(&self, selection: Selection<'_, R>) -> Option<Keyed<R>> {
        let snapshot = self.snapshot_in_use()?;
        let mut rows = match self.select_with(selection, |selection| snapshot.rows(selection)) {
            Ok(rows) => rows,
            Err(error) if error.kind() == ErrorKind::Unavailable => return None,
            Err(error) => {
                self.set_aside(&error);
                return None;
            }
        };
        let state = self.state.read();
        let changed = &state.warm.as_ref()?.changed;
        let outdated: Vec<_> = rows.extract_if(.., |(key, _)| changed.contains(key)).collect();
        drop((state, outdated));
        self.meter.totals.rows_restored.add(rows.len());
        Some(rows)
    }

    /// Reads keys from the snapshot where it can, and from the source where it cannot.
    pub(super) fn select_keys(&self, keys: &[R::Key]) -> Result<Keyed<R>> {
        let Some(mut rows) = self.select_stored(Selection::Keys(keys)) else {
            return self.select(Selection::Keys(keys));
        };
        let state = self.state.read();
        let complete = state.warm.as_ref().filter(|warm| warm.snapshot.is_complete());
        let is_open = |key: &&R::Key| {
            find(&rows, key).is_none() && complete.is_none_or(|warm| warm.changed.contains(key))
        };
        let open: Vec<_> = keys.iter().filter(is_open).cloned().collect();
        drop(state);
        rows.append(&mut self.select(Selection::Keys(&open))?);
        self.sort_distinct(&mut rows).map(|()| rows)
    }
}

pub(super) fn out_of_reach() -> Error {
    let reason = "the change log cannot say what changed since: it is from another database, is \
                  older than the log, or too much has changed";
    Error::new(ErrorKind::Persistence, reason)
}
