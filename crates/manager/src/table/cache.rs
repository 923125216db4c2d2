use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Index, Lookup, Result, Row, RowWrite, TableStats};

use super::iter::RowIter;
use super::mirror::Mirror;
use super::open_table::OpenTable;
use super::preload::Progress;
use super::rows::{Rows, Scope, distinct};
use super::store::RowStore;
use super::verify::{Verification, verify};
use super::write::Writer;
use crate::support::{count, done, logged, presence};

/// A table served from memory. Clones are the same cache, and can go to any thread.
///
/// Every read gives what SQL would, or an error. On a table that is watched and wholly held, a read
/// of several rows shows one state that the database had. On any other it is current row by row.
pub struct TableCache<R: Row> {
    /// The table's own, one step nearer for hits.
    store: Arc<RowStore<R>>,
    table: Arc<OpenTable<R>>,
}

impl<R: Row> TableCache<R> {
    pub(super) fn new(table: OpenTable<R>) -> Self {
        Self { store: table.store().clone(), table: Arc::new(table) }
    }

    /// The row with this key. Reads of an unchanged row give the same `Arc` while it is held.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = R::Key> + ?Sized,
    {
        // A hit is mostly waiting for memory. The fewer its instructions, the more of the caller's
        // next work the processor can start meanwhile, so all but the bare hit is out of line.
        let store = &*self.store;
        if !log::log_enabled!(log::Level::Debug)
            && store.watch().is_live()
            && let Some(row) = store.get(key)
        {
            store.meter().add_reads(true, 1);
            return Ok(Some(row));
        }
        self.get_slowly(key.to_owned())
    }

    #[cold]
    #[inline(never)]
    fn get_slowly(&self, key: R::Key) -> Result<Option<Arc<R>>> {
        let run = || self.table.reader().get(&key);
        logged(self.store.name(), "get", || format!("{key:?}"), presence, run)
    }

    /// One answer for each key, in their order. The misses are read together.
    pub fn get_many(&self, keys: &[R::Key]) -> Result<Vec<Option<Arc<R>>>> {
        let run = || self.table.many_rows().get_many(keys);
        logged(self.store.name(), "get_many", || count(keys, "keys"), |rows| found(rows), run)
    }

    /// The rows with this value in an index: `get_by(Position::BY_ACCOUNT, "acct-7")`. An index
    /// over several columns takes a tuple, and `None` finds the NULLs of a nullable one.
    pub fn get_by<V>(&self, index: Index<R, V>, value: impl Lookup<V>) -> Result<Rows<R>> {
        let scope = Some(index.value(value));
        let run = || self.table.many_rows().get_scope(&scope);
        logged(self.store.name(), "get_by", || index.name().to_owned(), row_count, run)
    }

    /// Every row. Repeating it on an unchanged table that fits in memory copies nothing.
    pub fn get_all(&self) -> Result<Rows<R>> {
        let run = || self.table.many_rows().get_scope(&None);
        logged(self.store.name(), "get_all", String::new, row_count, run)
    }

    /// Streams every row, for a table that does not fit. Rows read this way displace nothing.
    pub fn iter(&self) -> RowIter<R> {
        RowIter::new(self.table.clone())
    }

    /// Calls `visit` with every row, as [`TableCache::iter`] yields them.
    pub fn for_each(&self, mut visit: impl FnMut(Arc<R>)) -> Result<()> {
        let run = || self.iter().try_for_each(|row| row.map(&mut visit));
        logged(self.store.name(), "for_each", String::new, done, run)
    }

    /// Adds a row, and returns it as the database stored it, with its generated key and defaults.
    pub fn insert(&self, row: &R) -> Result<Arc<R>> {
        self.call("insert", String::new, stored, || {
            self.writer().write([RowWrite::Insert(row)])?.only()
        })
    }

    /// Replaces the row with this key, and returns it as the database stored it.
    ///
    /// # Errors
    /// [`ErrorKind::Conflict`] if the row is gone, or has another version or primary key by now.
    pub fn save(&self, row: &R) -> Result<Arc<R>> {
        self.call(
            "save",
            || key_of(row),
            stored,
            || self.writer().write([RowWrite::Save(row)])?.only(),
        )
    }

    /// Saves the row if its key exists, version check included, and inserts it if not.
    pub fn upsert(&self, row: &R) -> Result<Arc<R>> {
        self.call(
            "upsert",
            || key_of(row),
            stored,
            || self.writer().write([RowWrite::Upsert(row)])?.only(),
        )
    }

    /// Deletes the row with this key, and says whether there was one.
    pub fn remove<Q: ToOwned<Owned = R::Key> + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        R::Key: Borrow<Q>,
    {
        let key = key.to_owned();
        let run = || Ok(self.writer().write([RowWrite::Remove(&key)])?.removed > 0);
        self.call("remove", || format!("{key:?}"), bool::to_string, run)
    }

    /// Deletes this row, or fails with [`ErrorKind::Conflict`] if its version has moved on.
    pub fn remove_unchanged(&self, row: &R) -> Result<()> {
        let run = || self.writer().write([RowWrite::RemoveUnchanged(row)]).map(drop);
        self.call("remove_unchanged", || key_of(row), done, run)
    }

    /// Changes the row with this key, and returns it as stored, or `None` if there is no such row.
    ///
    /// The result is that of running `change` on the current row, and only the columns that it
    /// changed are assigned. If the cached row was out of date, `change` runs again, so it should do
    /// nothing but edit. On a database, that second try holds the row's lock, so contention cannot
    /// fail it. Through a server it gives up after 200 conflicts.
    pub fn update<Q: ToOwned<Owned = R::Key> + ?Sized>(
        &self,
        key: &Q,
        change: impl FnMut(&mut R),
    ) -> Result<Option<Arc<R>>>
    where
        R: Clone,
        R::Key: Borrow<Q>,
    {
        let key = key.to_owned();
        let run = || self.writer().update(self.table.reader(), &key, change);
        self.call("update", || format!("{key:?}"), presence, run)
    }

    /// [`TableCache::insert`] for several rows: all of them, or none.
    pub fn insert_many(&self, rows: &[R]) -> Result<Vec<Arc<R>>> {
        self.write_rows("insert_many", rows, RowWrite::Insert)
    }

    /// [`TableCache::save`] for several rows: all of them, or none.
    pub fn save_many(&self, rows: &[R]) -> Result<Vec<Arc<R>>> {
        self.write_rows("save_many", rows, RowWrite::Save)
    }

    /// [`TableCache::upsert`] for several rows: all of them, or none.
    pub fn upsert_many(&self, rows: &[R]) -> Result<Vec<Arc<R>>> {
        self.write_rows("upsert_many", rows, RowWrite::Upsert)
    }

    /// Deletes the rows with these keys, all or none, and says how many there were.
    pub fn remove_many(&self, keys: &[R::Key]) -> Result<usize> {
        let run = || Ok(self.writer().write(keys.iter().map(RowWrite::Remove))?.removed);
        self.call("remove_many", || count(keys, "keys"), usize::to_string, run)
    }

    /// Locks the rows with these keys and changes each once, all or none. Returns them in key order.
    pub fn update_many(&self, keys: &[R::Key], change: impl FnMut(&mut R)) -> Result<Vec<Arc<R>>>
    where
        R: Clone,
    {
        let run =
            || self.writer().update_many(self.table.reader(), &distinct(keys.to_vec()), change);
        self.call("update_many", || count(keys, "keys"), |rows| count(rows, "rows"), run)
    }

    /// Says that the row with this key was inserted, changed or deleted behind the cache's back.
    /// Call it after the commit. Cached queries on the table are dropped too.
    pub fn invalidate<Q: ToOwned<Owned = R::Key> + ?Sized>(&self, key: &Q)
    where
        R::Key: Borrow<Q>,
    {
        self.invalidate_many(&[key.to_owned()]);
    }

    /// [`TableCache::invalidate`] for several keys.
    pub fn invalidate_many(&self, keys: &[R::Key]) {
        let run = || {
            // A key that is not held may be another spelling of any that is.
            if !self.table.source().has_exact_keys()
                && keys.iter().any(|key| self.store.get(key).is_none())
            {
                self.table.invalidator().clear();
            }
            self.store.invalidate(keys, false);
            self.table.invalidator().outdate_queries();
            self.table.invalidator().announce(keys, false);
            self.store.enforce_budget();
            Ok(())
        };
        let _ = self.call("invalidate", || count(keys, "keys"), done, run);
    }

    /// Forgets every row and the cached queries on the table, and cancels a preload.
    pub fn clear(&self) {
        let _ = self.call("clear", String::new, done, || {
            self.table.invalidator().clear();
            self.mirror().set_cleared(true);
            Ok(())
        });
    }

    /// Clears the cache, and loads it again as `build` did.
    pub fn reload(&self) -> Result<()> {
        self.call("reload", String::new, done, || {
            self.mirror().set_cleared(false);
            self.table.invalidator().clear();
            self.table.preloader().load()
        })
    }

    /// How far the latest preload has got.
    pub fn progress(&self) -> Progress {
        self.table.preloader().progress()
    }

    /// Waits for the latest preload to end, and says whether it did within `timeout`.
    ///
    /// # Errors
    /// The preload failed or was cancelled.
    pub fn wait_loaded(&self, timeout: Duration) -> Result<bool> {
        let wait = || self.table.preloader().wait(timeout);
        self.call("wait_loaded", || format!("{timeout:?}"), bool::to_string, wait)
    }

    /// Stores the rows that are in memory for the next start, and returns how many. Reads and writes
    /// go on meanwhile.
    pub fn snapshot(&self) -> Result<u64> {
        // Half a restore must not replace the whole snapshot that it is reading.
        if !self.store.watch().has_forked() && self.table.snapshots().in_use().is_some() {
            let _ = self.table.preloader().wait(Duration::MAX);
        }
        self.table.snapshots().take(true)
    }

    /// Reads the whole table and reports where the cache disagrees with it. Writes through the
    /// cache, and anybody's writes to a watched table, raise no false alarm.
    pub fn verify(&self) -> Result<Verification<R::Key>>
    where
        R: PartialEq,
    {
        self.verify_by(&R::eq)
    }

    /// What the cache holds, and what it has done.
    pub fn stats(&self) -> TableStats {
        self.store.stats()
    }

    /// Sets the counts in [`TableCache::stats`] back to zero.
    pub fn reset_stats(&self) {
        self.store.meter().reset();
    }

    /// Checks the cache's own records against each other. It takes time in proportion to them.
    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        self.store.validate().map_err(|rule| {
            let message = format!("{:?} breaks the invariant that {rule}", self.store.name());
            Error::new(ErrorKind::Panicked, message)
        })
    }

    #[inline]
    pub(crate) fn compares_exactly(&self) -> bool {
        self.table.source().compares_exactly()
    }

    #[inline]
    pub(crate) fn mirror(&self) -> &Mirror<R> {
        self.table.mirror()
    }

    pub(super) fn open(&self) -> &OpenTable<R> {
        &self.table
    }

    pub(super) fn verify_by(
        &self,
        is_same: &dyn Fn(&R, &R) -> bool,
    ) -> Result<Verification<R::Key>> {
        let outcome = |found: &Verification<_>| format!("{} differ", found.differing().len());
        let run = || verify(self.table.context(), &self.store, self.table.source(), is_same);
        self.call("verify", String::new, outcome, run)
    }

    fn writer(&self) -> &Writer<R> {
        self.table.writer()
    }

    fn write_rows<'w>(
        &self,
        call: &'static str,
        rows: &'w [R],
        write: fn(&'w R) -> RowWrite<'w, R>,
    ) -> Result<Vec<Arc<R>>> {
        let run = || Ok(self.writer().write(rows.iter().map(write))?.rows);
        self.call(call, || count(rows, "rows"), done, run)
    }

    /// Runs a call that memory alone cannot serve.
    fn call<T>(
        &self,
        call: &'static str,
        arguments: impl FnOnce() -> String,
        outcome: impl FnOnce(&T) -> String,
        run: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let run = || self.store.watch().check_process().and_then(|()| run());
        logged(self.store.name(), call, arguments, outcome, run)
    }
}

/// Reads for threads that must not block. Each gives `None`, and counts nothing, unless memory has
/// the whole answer and little work is needed. The caller then makes the ordinary call elsewhere.
#[doc(hidden)]
impl<R: Row> TableCache<R> {
    #[inline]
    pub fn try_get<Q>(&self, key: &Q) -> Option<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = R::Key> + ?Sized,
    {
        let store = &*self.store;
        let row = match store.watch().is_live().then(|| store.get(key))? {
            None if !self.table.source().has_exact_keys() => return None,
            None => store.try_recall(&[key.to_owned()])?.pop()?,
            held => held,
        };
        store.meter().add_reads(true, 1);
        logged(store.name(), "get", || format!("{:?}", key.to_owned()), presence, || Ok(row)).ok()
    }

    pub fn try_get_many(&self, keys: &[R::Key]) -> Option<Vec<Option<Arc<R>>>> {
        let rows = self.table.many_rows().try_get_many(keys)?;
        if !self.table.source().has_exact_keys() && rows.iter().any(Option::is_none) {
            return None;
        }
        self.store.meter().add_reads(true, keys.len());
        logged(
            self.store.name(),
            "get_many",
            || count(keys, "keys"),
            |rows: &Vec<_>| found(rows),
            || Ok(rows),
        )
        .ok()
    }

    pub fn try_get_by(&self, index: &str, value: R::IndexValue) -> Option<Rows<R>> {
        self.try_scope("get_by", index, &Some(value))
    }

    pub fn try_get_all(&self) -> Option<Rows<R>> {
        self.try_scope("get_all", "", &None)
    }

    fn try_scope(&self, call: &'static str, index: &str, scope: &Scope<R>) -> Option<Rows<R>> {
        self.table.source().is_exact(scope).then_some(())?;
        let rows = self.table.many_rows().try_get_scope(scope)?;
        self.store.meter().add_reads(true, 1);
        logged(self.store.name(), call, || index.to_owned(), row_count, || Ok(rows)).ok()
    }
}

fn row_count<R>(rows: &Rows<R>) -> String {
    count(rows, "rows")
}

fn found<R>(rows: &[Option<R>]) -> String {
    format!("{} found", rows.iter().flatten().count())
}

fn key_of<R: Row>(row: &R) -> String {
    format!("{:?}", row.key())
}

fn stored<R: Row>(row: &Arc<R>) -> String {
    format!("stored {:?}", row.key())
}

impl<R: Row> Clone for TableCache<R> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), table: self.table.clone() }
    }
}

impl<R: Row> Debug for TableCache<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableCache").field("name", &self.store.name()).finish_non_exhaustive()
    }
}
