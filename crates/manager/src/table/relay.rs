//! What a server needs of a table cache, to be the source and the feed of other caches.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_model::{
    Clock, Committed, Cursor, Error, ErrorKind, FeedStatus, Result, Row, RowSource, RowWrite,
    Selection,
};
use parking_lot::Mutex;

use super::engine::Engine;
use super::transaction::Change;
use super::{Loading, TableCache};
use crate::coherence::{DEFAULT_MAX_STALENESS, Lease, Standing, Watcher};
use crate::{Manager, Transaction};

/// Hears of each change to a table cache once reads show it, and before the lease that covers it.
pub trait KeyListener<K>: Send + Sync + 'static {
    /// These keys changed, or with `None`, any may have. `written` says that this thread has just
    /// committed them through this very cache. No lock of the cache is held.
    fn changed(&self, keys: Option<&[K]>, written: bool);
}

/// A table cache, as a server passes it on.
pub struct Relay<R: Row> {
    table: TableCache<R>,
    /// Follows the log for a table that is off, from when somebody first asks.
    stand_in: Mutex<Option<Arc<StandIn<R>>>>,
}

struct StandIn<R: Row> {
    engine: Arc<Engine<R>>,
    lease: Lease,
}

impl<R: Row> Relay<R> {
    /// Starts to tell `listener` of the table's changes.
    ///
    /// # Errors
    /// The table is not one of `manager`'s on a database, or holds rows without being watched.
    pub fn new(
        manager: &Manager,
        table: &TableCache<R>,
        listener: Weak<dyn KeyListener<R::Key>>,
    ) -> Result<Self> {
        let engine = &table.engine;
        let fault = if !Arc::ptr_eq(&engine.shared, &manager.0) {
            "was built by another Daytank handle, or by a client"
        } else if engine.settings.loading != Loading::Off && engine.lease.max_staleness().is_none()
        {
            "could be stale without bound: build it with watch(), or with Loading::Off"
        } else {
            let mut listeners = engine.listeners.write();
            listeners.retain(|listener| listener.strong_count() > 0);
            listeners.push(listener);
            return Ok(Self { table: table.clone(), stand_in: Mutex::new(None) });
        };
        let message = format!("the table {:?} cannot be served, since it {fault}", engine.name);
        Err(Error::new(ErrorKind::Configuration, message))
    }

    /// The cache.
    pub fn table(&self) -> &TableCache<R> {
        &self.table
    }

    /// What the cache reads from.
    pub fn source(&self) -> &dyn RowSource<R> {
        &*self.table.engine.parts.source
    }

    /// Describes how rows are read from the source.
    pub fn fingerprint(&self) -> &str {
        &self.table.engine.parts.fingerprint
    }

    /// Whether the cache may come to hold every row.
    pub fn is_unbounded(&self) -> bool {
        self.table.engine.account.is_none() && self.table.engine.settings.loading != Loading::Off
    }

    /// Whether reads come from memory just now, so that the listener hears of whatever changes them.
    pub fn is_leased(&self) -> bool {
        self.table.engine.lease.is_live()
    }

    /// The rows with an index value, through the cache.
    pub fn get_by(&self, value: R::IndexValue) -> Result<super::Rows<R>> {
        self.table.engine.get_set(&Some(value))
    }

    /// Reads from the source, past the cache.
    pub fn select(&self, selection: Selection<'_, R>) -> Result<Vec<Arc<R>>> {
        Ok(self.table.engine.select(selection)?.into_iter().map(|(_, row)| row).collect())
    }

    /// Makes sure that reads show every commit that is older than `bound`.
    pub fn freshen(&self, bound: Duration) -> Result<()> {
        let engine = &self.table.engine;
        let is_behind = engine.lease.lag().is_some_and(|lag| lag + Clock::RESOLUTION > bound);
        // Without a cursor, reads go to the source.
        if is_behind && engine.lease.standing().cursor.is_some() {
            engine.shared.follower.sync()
        } else {
            Ok(())
        }
    }

    /// How far the listener has been told of the log.
    pub fn standing(&self) -> Standing {
        let engine = &self.table.engine;
        if engine.lease.max_staleness().is_some() {
            return engine.lease.standing();
        }
        if let Some(known) = self.stand_in.lock().clone() {
            return known.lease.standing();
        }
        let lease = Lease::new(Some(DEFAULT_MAX_STALENESS), engine.shared.clock.clone());
        let new = Arc::new(StandIn { engine: engine.clone(), lease });
        match engine.shared.follower.follow(new.clone()) {
            Ok(()) => self.stand_in.lock().get_or_insert(new).lease.standing(),
            Err(problem) => Standing { problem: Some(problem), ..Standing::default() },
        }
    }

    /// Asks the log which keys changed since any process's cursor. `None` means more than `limit`,
    /// or that it cannot say.
    pub fn changed_since(&self, from: Cursor, limit: usize) -> Result<Option<Vec<R::Key>>> {
        let engine = &self.table.engine;
        if engine.blind_spot().is_some() {
            return Ok(None);
        }
        match (engine.shared.follower.ask(engine.topic(), Some(from.clone()))?, &engine.parts.keys)
        {
            (FeedStatus::Unchanged(_), _) => Ok(Some(Vec::new())),
            (FeedStatus::Changed(to), Some(keys)) => keys.changed_keys(&from, &to, limit),
            _ => Ok(None),
        }
    }

    /// Locks the row with this key, and fails with a conflict unless it passes `test`.
    pub fn expect(
        &self,
        transaction: &mut Transaction,
        key: R::Key,
        test: impl FnOnce(&R) -> Result<bool>,
    ) -> Result<()> {
        let mut table = transaction.table(&self.table);
        match table.lock(&key)? {
            Some(row) if test(&row)? => {
                table.pending().0.expected.insert(key, row);
                Ok(())
            }
            _ => Err(self.table.engine.conflict(Some(&mut *transaction.source), key)?),
        }
    }

    /// Makes writes, and adds what came of them to `done`. After an error, roll back. A save of a
    /// row that has just passed [`Relay::expect`] assigns only the columns that differ.
    pub fn write(
        &self,
        transaction: &mut Transaction,
        writes: Vec<RowWrite<'_, R>>,
        done: &mut Committed<R>,
    ) -> Result<()> {
        let mut table = transaction.table(&self.table);
        let mut expected = std::mem::take(&mut table.pending().0.expected);
        let bases: Vec<_> = writes.iter().map(|write| expected.remove(&write.key())).collect();
        let changes = writes.into_iter().zip(&bases).map(|(write, base)| match (write, base) {
            (RowWrite::Save(after), Some(before)) if after.version() == before.version() => {
                Change::Edit(&**before, after)
            }
            (write, _) => Change::Write(write),
        });
        let applied = table.apply(changes)?;
        done.stored.extend(applied.rows);
        done.removed += applied.removed;
        Ok(())
    }

    /// Whether a row that the transaction has just stored passes the table's filter.
    pub fn shows(&self, transaction: &mut Transaction, row: &Arc<R>) -> bool {
        let mut table = transaction.table(&self.table);
        matches!(table.pending().0.written.get(&row.key()), Some(Some(it)) if Arc::ptr_eq(it, row))
    }

    /// Each key that a sealed transaction has written, with its row.
    pub fn written(&self, transaction: &mut Transaction) -> Vec<(R::Key, Option<Arc<R>>)> {
        transaction.table(&self.table).pending().0.written.clone().into_iter().collect()
    }
}

impl<R: Row> Engine<R> {
    pub(super) fn tell_listeners(&self, keys: Option<&[R::Key]>, written: bool) {
        let listeners: Vec<_> = self.listeners.read().iter().filter_map(Weak::upgrade).collect();
        listeners.iter().for_each(|listener| listener.changed(keys, written));
    }
}

impl<R: Row> Watcher for StandIn<R> {
    fn topic(&self) -> &str {
        self.engine.topic()
    }

    fn lease(&self) -> &Lease {
        &self.lease
    }

    fn apply(&self, from: &Cursor, to: &Cursor) -> Result<()> {
        self.engine.apply(from, to)
    }

    fn restart(&self) {
        self.engine.restart();
    }

    fn blind_spot(&self) -> Option<String> {
        self.engine.blind_spot()
    }
}

impl<R: Row> fmt::Debug for Relay<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Relay").field(&self.table).finish()
    }
}
