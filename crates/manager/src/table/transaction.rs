//! Transactions over several tables. The caches change only after the commit.

use std::borrow::Borrow;
use std::fmt;
use std::slice::from_ref;
use std::sync::Arc;

use daytank_model::{Index, KeyRange, Lookup, Result, Row, RowWrite, Selection, SourceTransaction};

use super::cache::TableCache;
use super::open_table::OpenTable;
use super::rows::Rows;
use super::write::{Applied, Change, OpenTransaction, edited};
use crate::context::Context;
use crate::support::{done, logged};

/// An open transaction.
pub struct Transaction {
    open: OpenTransaction,
    /// Whether the written rows are known as they will be committed.
    sealed: bool,
}

/// A cached table, as one transaction sees it.
///
/// Reads go to the database, so they see the transaction's own writes. A write that fails leaves no
/// trace, and the transaction can go on.
pub struct TableTransaction<'t, R: Row> {
    open: &'t mut OpenTransaction,
    table: &'t OpenTable<R>,
}

impl Transaction {
    pub(crate) fn new(context: Arc<Context>, source: Box<dyn SourceTransaction>) -> Self {
        Self { open: OpenTransaction::new(context, source), sealed: false }
    }

    /// Reads and writes a cached table inside this transaction.
    pub fn table<'t, R: Row>(&'t mut self, table: &'t TableCache<R>) -> TableTransaction<'t, R> {
        TableTransaction { open: &mut self.open, table: table.open() }
    }

    /// The transaction underneath, for other statements. The commit then brings watched caches up
    /// to date, and empties the others.
    pub fn source(&mut self) -> &mut dyn SourceTransaction {
        self.open.make_opaque();
        self.open.source()
    }

    /// The same, with no cache synced or emptied afterwards.
    pub fn untracked_source(&mut self) -> &mut dyn SourceTransaction {
        self.open.source()
    }

    /// Says that no cached table will be written again. `reread` reads the written rows back, which
    /// is needed if a later statement may have changed one.
    #[doc(hidden)]
    pub fn seal(&mut self, reread: bool) -> Result<()> {
        if reread {
            self.open.read_back()?;
        }
        self.sealed = true;
        Ok(())
    }

    pub(crate) fn commit(mut self) -> Result<()> {
        self.seal(!self.sealed)?;
        self.open.commit()
    }

    pub(super) fn open(&mut self) -> &mut OpenTransaction {
        &mut self.open
    }
}

impl<R: Row> TableTransaction<'_, R> {
    /// The row with this key.
    pub fn get<Q: ToOwned<Owned = R::Key> + ?Sized>(&mut self, key: &Q) -> Result<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
    {
        let key = &key.to_owned();
        self.logged("get", Some(key), |table| table.one(key, false))
    }

    /// The row with this key, which nobody else can then change until the transaction ends.
    pub fn lock<Q: ToOwned<Owned = R::Key> + ?Sized>(&mut self, key: &Q) -> Result<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
    {
        let key = &key.to_owned();
        self.logged("lock", Some(key), |table| table.one(key, true))
    }

    /// The rows with this value in an index.
    pub fn get_by<V>(&mut self, index: Index<R, V>, value: impl Lookup<V>) -> Result<Rows<R>> {
        self.logged("get_by", None, |table| {
            table.select(Selection::Index(&index.value(value)), false)
        })
    }

    /// Every row.
    pub fn get_all(&mut self) -> Result<Rows<R>> {
        let all = KeyRange { after: None, through: None };
        self.logged("get_all", None, |table| table.select(Selection::Range(&all), false))
    }

    /// See [`TableCache::insert`].
    pub fn insert(&mut self, row: &R) -> Result<Arc<R>> {
        self.logged("insert", None, |table| {
            table.atomic(Change::Write(RowWrite::Insert(row)))?.only()
        })
    }

    /// See [`TableCache::save`].
    pub fn save(&mut self, row: &R) -> Result<Arc<R>> {
        self.logged("save", Some(&row.key()), |table| {
            table.atomic(Change::Write(RowWrite::Save(row)))?.only()
        })
    }

    /// See [`TableCache::upsert`].
    pub fn upsert(&mut self, row: &R) -> Result<Arc<R>> {
        self.logged("upsert", Some(&row.key()), |table| {
            table.atomic(Change::Write(RowWrite::Upsert(row)))?.only()
        })
    }

    /// Locks the row with this key, changes it and saves it. `change` runs once at most.
    pub fn update<Q: ToOwned<Owned = R::Key> + ?Sized>(
        &mut self,
        key: &Q,
        change: impl FnOnce(&mut R),
    ) -> Result<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
        R: Clone,
    {
        let key = &key.to_owned();
        self.logged("update", Some(key), |table| {
            let Some(current) = table.one(key, true)? else { return Ok(None) };
            table.atomic(Change::Edit(&current, &edited(&*current, change)?))?.only().map(Some)
        })
    }

    /// See [`TableCache::remove`].
    pub fn remove<Q: ToOwned<Owned = R::Key> + ?Sized>(&mut self, key: &Q) -> Result<bool>
    where
        R::Key: Borrow<Q>,
    {
        let key = &key.to_owned();
        self.logged("remove", Some(key), |table| {
            Ok(table.atomic(Change::Write(RowWrite::Remove(key)))?.removed > 0)
        })
    }

    /// Says that one of the caller's own statements changed the row with this key.
    pub fn invalidate<Q: ToOwned<Owned = R::Key> + ?Sized>(&mut self, key: &Q)
    where
        R::Key: Borrow<Q>,
    {
        if !self.table.source().has_exact_keys() {
            self.open.make_opaque();
        }
        self.table.writer().part_in(self.open).0.outdate(key.to_owned());
    }

    fn select(&mut self, selection: Selection<'_, R>, lock: bool) -> Result<Rows<R>> {
        self.table.writer().select(self.open, selection, lock)
    }

    fn one(&mut self, key: &R::Key, lock: bool) -> Result<Option<Arc<R>>> {
        Ok(self.select(Selection::Keys(from_ref(key)), lock)?.first().cloned())
    }

    fn atomic(&mut self, change: Change<'_, R>) -> Result<Applied<R>> {
        self.open.source().savepoint()?;
        let outcome = self.table.writer().apply(self.open, [change]);
        let released = self.open.source().release(outcome.is_ok());
        outcome.and_then(|value| released.map(|()| value))
    }

    fn logged<T>(
        &mut self,
        call: &'static str,
        key: Option<&R::Key>,
        run: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let arguments =
            || key.map(|key| format!("{key:?}, ")).unwrap_or_default() + "in a transaction";
        logged(self.table.store().name(), call, arguments, done, || run(self))
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}

impl<R: Row> fmt::Debug for TableTransaction<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableTransaction")
            .field("table", &self.table.store().name())
            .finish_non_exhaustive()
    }
}
