//! Takes a table's snapshots, and reads from one after a restart.
//!
//! A snapshot is a load with a very old ticket: it is good for every key but those that have changed
//! since it was taken. Any fault in it sets it aside, and the same read goes to the database.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use daytank_model::{Cursor, Error, ErrorKind, FeedStatus, Result, Row, RowSource, Selection};
use parking_lot::Mutex;

use super::location::Location;
use super::reader::Snapshot;
use super::writer::{self, Contents};
use crate::context::Context;
use crate::support::{Periodic, Total, logged};
use crate::table::rows::{Keyed, find, select_with, sort_distinct};
use crate::table::settings::SnapshotSettings;
use crate::table::source::Source;
use crate::table::store::RowStore;

const OUT_OF_REACH: &str = "the change log cannot say what changed since: it is from another \
                            database, is older than the log, or too much has changed";

pub(crate) struct Snapshots<R: Row> {
    /// `None` for a table that keeps none.
    settings: Option<SnapshotSettings>,
    context: Arc<Context>,
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    /// The snapshot found at the start. It counts for as long as the row store tracks what it lacks.
    restoring: Mutex<Option<Arc<Snapshot<R>>>>,
    /// Whether that snapshot had to be set aside.
    has_failed: AtomicBool,
    /// The turn to write one.
    writing: Mutex<()>,
    /// Set once the table has started, with the timer if it has one.
    schedule: Mutex<Option<Option<Periodic>>>,
}

impl<R: Row> Snapshots<R> {
    pub(crate) fn new(
        settings: Option<SnapshotSettings>,
        context: Arc<Context>,
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
    ) -> Self {
        let (restoring, has_failed, writing, schedule) = Default::default();
        Self { settings, context, store, source, restoring, has_failed, writing, schedule }
    }

    /// Takes up the stored snapshot, so that the first poll catches up from its cursor.
    pub(crate) fn restore(&self) {
        let open = || {
            let Some(snapshot) = Snapshot::open(self.location()?)? else { return Ok(()) };
            if let FeedStatus::Restarted(_) = self.ask(snapshot.horizon())? {
                return Err(Error::new(ErrorKind::Persistence, OUT_OF_REACH));
            }
            self.store.set_restoring(Some(snapshot.missing_keys()?.into_iter().collect()));
            self.store.watch().resume_at(snapshot.cursor());
            *self.restoring.lock() = Some(Arc::new(snapshot));
            Ok(())
        };
        if self.settings.is_some() {
            open().unwrap_or_else(|reason| self.log_set_aside(&reason));
        }
    }

    /// The snapshot that a warm restart is reading, until the preload ends.
    pub(crate) fn in_use(&self) -> Option<Arc<Snapshot<R>>> {
        self.settings.as_ref()?;
        let snapshot = self.restoring.lock().clone()?;
        self.store.since_snapshot(|_| snapshot).or_else(|| self.restoring.lock().take().and(None))
    }

    pub(crate) fn set_aside(&self, reason: &Error) {
        if self.store.set_restoring(None) {
            self.log_set_aside(reason);
        }
    }

    /// Sets the snapshot aside because the log has lost track of the table.
    pub(crate) fn outdate(&self) {
        self.set_aside(&Error::new(ErrorKind::Persistence, OUT_OF_REACH));
    }

    /// The snapshot's rows that have not changed since, or `None` if it cannot say. The caller holds
    /// a ticket, which covers the changes that come later.
    pub(crate) fn select(&self, selection: Selection<'_, R>) -> Option<Keyed<R>> {
        let snapshot = self.in_use()?;
        let read = |selection: Selection<'_, R>| {
            snapshot.rows(selection).inspect(|rows| self.source.size().learn(rows))
        };
        let mut rows = match select_with(&*self.source.parts().source, selection, read) {
            Ok(rows) => rows,
            Err(error) if error.kind() == ErrorKind::Unavailable => return None,
            Err(error) => {
                self.set_aside(&error);
                return None;
            }
        };
        let _outdated: Vec<_> = self.store.since_snapshot(|changed| {
            rows.extract_if(.., |(key, _)| changed.contains(key)).collect()
        })?;
        self.store.meter().add(Total::RowsRestored, rows.len());
        Some(rows)
    }

    /// Reads keys from the snapshot where it can, and from the source where it cannot.
    pub(crate) fn select_keys(&self, keys: &[R::Key]) -> Result<Keyed<R>> {
        let Some(mut rows) = self.select(Selection::Keys(keys)) else {
            return self.source.select(Selection::Keys(keys));
        };
        let mut open =
            Vec::from_iter(keys.iter().filter(|key| find(&rows, key).is_none()).cloned());
        if self.in_use().is_some_and(|snapshot| snapshot.is_complete()) {
            self.store.since_snapshot(|changed| open.retain(|key| changed.contains(key)));
        }
        rows.append(&mut self.source.select(Selection::Keys(&open))?);
        sort_distinct(self.store.name(), &mut rows).map(|()| rows)
    }

    /// Starts the timer, and from here on a close takes a snapshot.
    pub(crate) fn start(self: &Arc<Self>) -> Result<()> {
        let Some(settings) = &self.settings else { return Ok(()) };
        let timer = settings.period.map(|period| {
            Periodic::start("daytank-snapshot", Arc::downgrade(self), period, move |own| {
                own.take_unless_restoring();
                period
            })
        });
        *self.schedule.lock() = Some(timer.transpose()?);
        Ok(())
    }

    pub(crate) fn close(&self) {
        let had_started = self.schedule.lock().take().is_some();
        if had_started && !std::thread::panicking() {
            self.take_unless_restoring();
        }
    }

    /// Stores the rows that are in memory, and returns how many.
    pub(crate) fn take(&self, asked_for: bool) -> Result<u64> {
        let run = || {
            self.store.watch().check_process()?;
            let (location, _turn) = (self.location()?, self.writing.lock());
            let contents = self.gather()?;
            if !asked_for && self.stored_is_better(&location, &contents) {
                return Ok(0);
            }
            writer::write(&location, &contents, self.context.clock().unix_millis())?;
            Ok(contents.rows.len() as u64)
        };
        logged(self.store.name(), "snapshot", String::new, |rows| format!("{rows} rows"), run)
    }

    fn take_unless_restoring(&self) {
        if self.in_use().is_none() {
            // A failure is logged, and leaves the last snapshot standing.
            let _ = self.take(false);
        }
    }

    /// The cursor is read first, so whatever the rows lack is in the log after it.
    fn gather(&self) -> Result<Contents<R>> {
        let disturbed =
            || Error::new(ErrorKind::Cancelled, "the table was reset, or is not being followed");
        let ticket = self.store.open_ticket();
        let cursor = self.store.watch().standing().cursor.ok_or_else(disturbed)?;
        let (mut rows, missing) = self.store.contents(ticket.get()).ok_or_else(disturbed)?;
        sort_distinct(self.store.name(), &mut rows)?;
        match self.ask(cursor.clone())? {
            FeedStatus::Unchanged(horizon) | FeedStatus::Changed(horizon) => {
                Ok(Contents { cursor, horizon, rows, missing, hottest: self.store.ranking() })
            }
            _ => Err(disturbed()),
        }
    }

    /// A table that was just cleared, or is half loaded, should not throw a good snapshot away.
    fn stored_is_better(&self, location: &Arc<Location<R>>, new: &Contents<R>) -> bool {
        let Ok(Some(stored)) = Snapshot::open(location.clone()) else { return false };
        new.missing.is_none()
            && stored.is_complete()
            && self.store.account().is_none()
            && !self.has_failed.load(Relaxed)
            && matches!(
                self.ask(stored.cursor()),
                Ok(FeedStatus::Unchanged(_) | FeedStatus::Changed(_))
            )
    }

    fn location(&self) -> Result<Arc<Location<R>>> {
        let (name, parts) = (self.store.name(), self.source.parts());
        let unfit = |fault: &str| Error::new(ErrorKind::Configuration, format!("{name:?} {fault}"));
        let settings = self.settings.as_ref();
        let settings =
            settings.ok_or_else(|| unfit("keeps no snapshots: build it with snapshots()"))?;
        let codec = R::codec().ok_or_else(|| unfit("cannot be encoded"))?;
        let store = match (&settings.store, &parts.snapshot_store) {
            (Some(store), _) => store.clone(),
            (None, Some(open)) => open()?,
            (None, None) => return Err(unfit("has no store for its snapshots")),
        };
        let mapping = format!("{} {}", parts.fingerprint, settings.version);
        Ok(Arc::new(Location::new(store, codec, &parts.identity, &mapping)))
    }

    fn ask(&self, since: Cursor) -> Result<FeedStatus> {
        self.context.follower().ask(self.source.topic(), Some(since))
    }

    fn log_set_aside(&self, reason: &Error) {
        self.has_failed.store(true, Relaxed);
        log::warn!("{:?}: the snapshot is set aside: {}", self.store.name(), reason.chain());
    }
}
