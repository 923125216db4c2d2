//! What a server needs of a table cache, to be the source and the feed of other caches.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_model::{
    Clock, Committed, Cursor, Error, ErrorKind, FeedStatus, Result, Row, RowSource, RowWrite,
    Selection,
};
use parking_lot::Mutex;

use super::cache::TableCache;
use super::follow::Invalidator;
use super::rows::{Rows, once_each};
use super::store::KeyListener;
use super::transaction::Transaction;
use super::verify::Verification;
use super::write::Change;
use crate::coherence::{DEFAULT_MAX_STALENESS, Standing, Watch, Watcher};
use crate::context::Context;

/// A table cache, as a server passes it on.
pub struct Relay<R: Row> {
    table: TableCache<R>,
    /// Follows the log for a table that is off, from when somebody first asks.
    log_only: Mutex<Option<Arc<LogOnly<R>>>>,
}

/// Passes a table's changes on, under a lease that no read goes by.
struct LogOnly<R: Row> {
    invalidator: Arc<Invalidator<R>>,
    watch: Watch,
}

impl<R: Row> Relay<R> {
    pub(crate) fn attach(
        context: &Arc<Context>,
        table: &TableCache<R>,
        listener: Weak<dyn KeyListener<R::Key>>,
    ) -> Result<Self> {
        let store = table.open().store();
        let fault = if !Arc::ptr_eq(table.open().context(), context) {
            "was built by another Daytank handle, or by a client"
        } else if !store.watch().is_off() && store.watch().max_staleness().is_none() {
            "could be stale without bound: build it with watch(), or with Loading::Off"
        } else {
            store.listen(listener);
            return Ok(Self { table: table.clone(), log_only: Mutex::new(None) });
        };
        let message = format!("the table {:?} cannot be served, since it {fault}", store.name());
        Err(Error::new(ErrorKind::Configuration, message))
    }

    /// The cache.
    pub fn table(&self) -> &TableCache<R> {
        &self.table
    }

    /// What the cache reads from.
    pub fn source(&self) -> &dyn RowSource<R> {
        &*self.table.open().source().parts().source
    }

    /// Describes how rows are read from the source.
    pub fn fingerprint(&self) -> &str {
        &self.table.open().source().parts().fingerprint
    }

    /// Whether the cache may come to hold every row.
    pub fn is_unbounded(&self) -> bool {
        self.table.open().store().account().is_none() && !self.watch().is_off()
    }

    /// Whether reads come from memory just now, so that the listener hears of whatever changes them.
    pub fn is_leased(&self) -> bool {
        self.watch().is_current()
    }

    /// The rows with an index value, through the cache.
    pub fn get_by(&self, value: R::IndexValue) -> Result<Rows<R>> {
        self.table.open().many_rows().get_scope(&Some(value))
    }

    /// The rows with these keys, through the cache.
    pub fn get_many(&self, keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        Ok(once_each(self.table.get_many(keys)?.into_iter().flatten()))
    }

    /// The rows whose keys are stored just so, each current by itself, which is all that a preload needs.
    pub fn get_each(&self, keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        Ok(self.table.open().reader().get_as_spelt(keys)?.into_iter().flatten().collect())
    }

    /// Whether each of these keys has a row, under any spelling.
    pub fn has_each(&self, keys: &[R::Key]) -> Result<bool> {
        Ok(self.table.open().reader().get_many(keys)?.iter().all(Option::is_some))
    }

    /// The same for every row.
    pub fn get_every(&self) -> Result<Rows<R>> {
        self.table.open().reader().get_scope(&None)
    }

    /// Reads from the source, past the cache.
    pub fn select(&self, selection: Selection<'_, R>) -> Result<Vec<Arc<R>>> {
        let source = self.table.open().source();
        let mut rows = Vec::from_iter(source.select(selection)?.into_iter().map(|(_, row)| row));
        if let (Selection::Keys(keys), false) = (selection, source.has_exact_keys()) {
            let own = |key| {
                rows.binary_search_by(|row| row.key().cmp(key)).ok().map(|at| rows[at].clone())
            };
            let mut answers = Vec::from_iter(keys.iter().map(own));
            source.find_respelt(keys, &mut answers)?;
            rows = once_each(answers.into_iter().flatten());
        }
        Ok(rows)
    }

    /// [`TableCache::verify`] for a model that need not be `PartialEq`.
    pub fn verify(&self, is_same: &dyn Fn(&R, &R) -> bool) -> Result<Verification<R::Key>> {
        self.table.verify_by(is_same)
    }

    /// Makes sure that reads show every commit that is older than `bound`.
    pub fn freshen(&self, bound: Duration) -> Result<()> {
        let watch = self.watch();
        let is_behind = watch.lag().is_some_and(|lag| lag + Clock::RESOLUTION > bound);
        // Without a cursor, reads go to the source.
        if is_behind && watch.standing().cursor.is_some() {
            self.table.open().context().follower().sync()
        } else {
            Ok(())
        }
    }

    /// How far the listener has been told of the log.
    pub fn standing(&self) -> Standing {
        if self.watch().max_staleness().is_some() {
            return self.watch().standing();
        }
        if let Some(known) = self.log_only.lock().clone() {
            return known.watch.standing();
        }
        let (context, invalidator) = (self.table.open().context(), self.table.open().invalidator());
        let watch = Watch::new(Some(DEFAULT_MAX_STALENESS), context.clock().clone());
        let new = Arc::new(LogOnly { invalidator: invalidator.clone(), watch });
        match context.follower().follow(new.clone()) {
            Ok(()) => self.log_only.lock().get_or_insert(new).watch.standing(),
            Err(problem) => Standing { problem: Some(problem), ..Standing::default() },
        }
    }

    /// Asks the log which keys changed since any process's cursor. `None` means more than `limit`,
    /// or that it cannot say.
    pub fn changed_since(&self, from: Cursor, limit: usize) -> Result<Option<Vec<R::Key>>> {
        let (table, source) = (self.table.open(), self.table.open().source());
        if table.invalidator().blind_spot().is_some() {
            return Ok(None);
        }
        let status = table.context().follower().ask(source.topic(), Some(from.clone()))?;
        match (status, &source.parts().keys) {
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
        let row = transaction.table(&self.table).lock(&key)?;
        let (pending, source) = self.table.open().writer().part_in(transaction.open());
        match row {
            Some(row) if test(&row)? => {
                pending.expect(row);
                Ok(())
            }
            _ => Err(pending.conflict(Some(source), key)?),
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
        let (writer, open) = (self.table.open().writer(), transaction.open());
        let mut expected = writer.part_in(open).0.take_expected();
        let bases: Vec<_> = writes.iter().map(|write| expected.remove(&write.key())).collect();
        let changes = writes.into_iter().zip(&bases).map(|(write, base)| match (write, base) {
            (RowWrite::Save(after), Some(before)) if after.version() == before.version() => {
                Change::Edit(&**before, after)
            }
            (write, _) => Change::Write(write),
        });
        let applied = writer.apply(open, changes)?;
        done.stored.extend(applied.rows);
        done.removed += applied.removed;
        Ok(())
    }

    /// Whether a row that the transaction has just stored passes the table's filter.
    pub fn shows(&self, transaction: &mut Transaction, row: &Arc<R>) -> bool {
        let (pending, _) = self.table.open().writer().part_in(transaction.open());
        matches!(pending.written().get(&row.key()), Some(Some(it)) if Arc::ptr_eq(it, row))
    }

    /// Each key that a sealed transaction has written, with its row.
    pub fn written(&self, transaction: &mut Transaction) -> Vec<(R::Key, Option<Arc<R>>)> {
        let (pending, _) = self.table.open().writer().part_in(transaction.open());
        pending.written().clone().into_iter().collect()
    }

    fn watch(&self) -> &Watch {
        self.table.open().store().watch()
    }
}

impl<R: Row> Watcher for LogOnly<R> {
    fn topic(&self) -> &str {
        self.invalidator.topic()
    }

    fn watch(&self) -> &Watch {
        &self.watch
    }

    fn apply(&self, from: &Cursor, to: &Cursor) -> Result<()> {
        self.invalidator.apply(from, to)
    }

    fn restart(&self) {
        self.invalidator.restart();
    }

    fn blind_spot(&self) -> Option<String> {
        self.invalidator.blind_spot()
    }
}

impl<R: Row> fmt::Debug for Relay<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Relay").field(&self.table).finish()
    }
}
