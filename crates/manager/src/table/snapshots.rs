//! Takes snapshots: on demand, now and then, and on close.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};
use daytank_model::{Error, ErrorKind, FeedStatus, ObjectStore, Result, Row};
use parking_lot::Mutex;

use super::TableCache;
use super::changes::MAX_CHANGED_KEYS;
use super::engine::Engine;
use super::state::State;
use crate::call_log::logged;
use crate::coherence::Watcher;
use crate::snapshot::{Contents, Shelf, Snapshot};

/// A table's snapshot settings, and the turn to write one.
#[derive(Default)]
pub(super) struct Snapshots {
    pub(super) store: Option<Arc<dyn ObjectStore>>,
    pub(super) period: Option<Duration>,
    pub(super) version: u32,
    writing: Mutex<()>,
    /// Dropping this ends the timer's thread.
    timer: Mutex<Option<Sender<()>>>,
}

impl<R: Row> TableCache<R> {
    /// Stores the rows that are in memory for the next start, and returns how many. Reads and writes
    /// go on meanwhile.
    pub fn snapshot(&self) -> Result<u64> {
        // Half a restore must not replace the whole snapshot that it is reading.
        if self.engine.snapshot_in_use().is_some() {
            self.engine.await_sweep();
        }
        self.engine.take_snapshot(true)
    }
}

impl<R: Row> Engine<R> {
    pub(super) fn shelf(&self) -> Result<Arc<Shelf<R>>> {
        let unfit =
            |fault: &str| Error::new(ErrorKind::Configuration, format!("{:?} {fault}", self.name));
        let snapshots = self.settings.snapshots.as_ref();
        let snapshots =
            snapshots.ok_or_else(|| unfit("keeps no snapshots: build it with snapshots()"))?;
        let codec = R::codec().ok_or_else(|| unfit("cannot be encoded"))?;
        let store = match (&snapshots.store, &self.parts.snapshot_store) {
            (Some(store), _) => store.clone(),
            (None, Some(open)) => open()?,
            (None, None) => return Err(unfit("has no store for its snapshots")),
        };
        Ok(Arc::new(Shelf::new(
            store,
            codec,
            &self.parts.identity,
            &format!("{} {}", self.parts.fingerprint, snapshots.version),
        )))
    }

    /// Starts the timer, and from here on a close takes a snapshot.
    pub(super) fn begin_snapshots(&self) -> Result<()> {
        let Some(snapshots) = &self.settings.snapshots else { return Ok(()) };
        let (sender, stop) = crossbeam_channel::bounded(0);
        *snapshots.timer.lock() = Some(sender);
        let (Some(period), engine) = (snapshots.period, self.me.clone()) else { return Ok(()) };
        let run = move || {
            while stop.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                Weak::upgrade(&engine)
                    .into_iter()
                    .for_each(|engine| engine.snapshot_unless_restoring());
            }
        };
        let spawned = std::thread::Builder::new().name("daytank-snapshot".into()).spawn(run);
        spawned.map(drop).map_err(|cause| {
            Error::with_cause(ErrorKind::Unavailable, "cannot start a thread", cause)
        })
    }

    pub(super) fn end_snapshots(&self) {
        let had_begun = self.settings.snapshots.as_ref().and_then(|own| own.timer.lock().take());
        if had_begun.is_some() && !std::thread::panicking() {
            self.snapshot_unless_restoring();
        }
    }

    fn snapshot_unless_restoring(&self) {
        if self.snapshot_in_use().is_none() {
            // A failure is logged, and leaves the last snapshot standing.
            let _ = self.take_snapshot(false);
        }
    }

    fn take_snapshot(&self, asked_for: bool) -> Result<u64> {
        logged(
            &self.name,
            "snapshot",
            String::new,
            |rows| format!("{rows} rows"),
            || {
                let shelf = self.shelf()?;
                let _turn = self.settings.snapshots.as_ref().map(|own| own.writing.lock());
                let contents = self.gather()?;
                if !asked_for && self.stored_is_better(&shelf, &contents) {
                    return Ok(0);
                }
                shelf.write(&contents, self.shared.clock.unix_millis())?;
                Ok(contents.rows.len() as u64)
            },
        )
    }

    /// A table that was just cleared, or is half loaded, should not throw a good snapshot away.
    fn stored_is_better(&self, shelf: &Arc<Shelf<R>>, new: &Contents<R>) -> bool {
        let Ok(Some(stored)) = Snapshot::open(shelf.clone()) else { return false };
        let standing = || self.shared.follower.ask(self.topic(), Some(stored.cursor()));
        new.missing.is_none()
            && stored.is_complete()
            && self.account.is_none()
            && !self.snapshot_failed.load(Relaxed)
            && matches!(standing(), Ok(FeedStatus::Unchanged(_) | FeedStatus::Changed(_)))
    }

    /// The cursor is read first, so whatever the rows lack is in the log after it. They are gathered
    /// without the table's lock, so a key that changes meanwhile is recorded as missing.
    fn gather(&self) -> Result<Contents<R>> {
        let disturbed =
            || Error::new(ErrorKind::Cancelled, "the table was reset, or is not being followed");
        let load = self.begin_load();
        let cursor = self.lease.standing().cursor.ok_or_else(disturbed)?;
        let before = self.unheld_keys(&self.state.read());
        let mut rows = Vec::with_capacity(self.rows.len());
        self.rows.for_each(|key, row| rows.push((key.clone(), row.clone())));

        let state = self.state.read();
        if state.guard.is_void(load.ticket) {
            return Err(disturbed());
        }
        let steady = before.filter(|(_, departures)| *departures == state.departures);
        let missing = steady.map(|(keys, _)| [keys, state.guard.lost_by(load.ticket)].concat());
        drop(state);

        self.sort_distinct(&mut rows)?;
        match self.shared.follower.ask(self.topic(), Some(cursor.clone()))? {
            FeedStatus::Unchanged(horizon) | FeedStatus::Changed(horizon) => {
                Ok(Contents { cursor, horizon, rows, missing, hottest: self.rows.ranking() })
            }
            _ => Err(disturbed()),
        }
    }

    /// The keys that may exist and are not held, if the table is complete and they are few.
    fn unheld_keys(&self, state: &State<R>) -> Option<(Vec<R::Key>, u64)> {
        let (dirty, unloaded) = (state.known.dirty.keys(), state.known.unloaded.keys());
        let few = dirty.len() + unloaded.len() <= MAX_CHANGED_KEYS
            && unloaded.len() <= self.rows.len() / 100;
        (few && state.known.is_complete(self.now()))
            .then(|| (dirty.iter().chain(unloaded).cloned().collect(), state.departures))
    }
}
