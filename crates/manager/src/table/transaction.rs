//! One table's part in a transaction.

use std::any::Any;
use std::borrow::Borrow;
use std::fmt;
use std::slice::from_ref;
use std::sync::Arc;

use daytank_model::{
    Error, ErrorKind, Index, KeyRange, Lookup, Result, Row, RowWrite, Selection, SourceTransaction,
    StatementKind, WriteOutcome,
};

use super::engine::{Engine, find};
use super::pending::PendingRows;
use super::reads::distinct;
use super::{Rows, TableCache};
use crate::call_log::{done, logged};
use crate::transaction::Transaction;

/// A cached table, as one transaction sees it.
///
/// Reads go to the database, so they see the transaction's own writes. A write that fails leaves no
/// trace, and the transaction can go on.
pub struct TableTransaction<'t, R: Row> {
    transaction: &'t mut Transaction,
    engine: &'t Arc<Engine<R>>,
}

impl<'t, R: Row> TableTransaction<'t, R> {
    pub(crate) fn new(transaction: &'t mut Transaction, table: &'t TableCache<R>) -> Self {
        Self { transaction, engine: &table.engine }
    }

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
            only(table.atomic(Change::Write(RowWrite::Insert(row))))
        })
    }

    /// See [`TableCache::save`].
    pub fn save(&mut self, row: &R) -> Result<Arc<R>> {
        self.logged("save", Some(&row.key()), |table| {
            only(table.atomic(Change::Write(RowWrite::Save(row))))
        })
    }

    /// See [`TableCache::upsert`].
    pub fn upsert(&mut self, row: &R) -> Result<Arc<R>> {
        self.logged("upsert", Some(&row.key()), |table| {
            only(table.atomic(Change::Write(RowWrite::Upsert(row))))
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
            only(table.atomic(Change::Edit(&current, &edited(&*current, change)?))).map(Some)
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
        self.pending().0.outdated.insert(key.to_owned());
    }

    /// Makes each write in turn, and reads the rows back. The caller undoes them if it fails.
    pub(super) fn apply<'w>(
        &mut self,
        changes: impl IntoIterator<Item = Change<'w, R>>,
    ) -> Result<Applied<R>> {
        let (engine, opaque) = (self.engine, self.transaction.opaque);
        let (writer, (pending, source)) = (engine.writer()?, self.pending());
        let (mut keys, mut stored, mut removed) = (Vec::new(), Vec::new(), 0);
        for change in changes {
            let key = change.key();
            let is_guess = matches!(change, Change::EditIfUnchanged(..));
            let must_match = !is_guess && !matches!(change, Change::Write(RowWrite::Remove(_)));
            let run = || match change {
                Change::Write(write) => writer.write(source, write),
                Change::Edit(before, after) => writer.edit(source, before, after),
                Change::EditIfUnchanged(before, after) => {
                    writer.edit_if_unchanged(source, before, after)
                }
            };
            match (engine.meter.timed(StatementKind::Write, run)?, key) {
                (WriteOutcome::Stored(row), key) => {
                    keys.extend(key.into_iter().chain([row.key()]));
                    stored.push((row, true));
                }
                (WriteOutcome::Filtered(row), key) => {
                    keys.extend(key.into_iter().chain([row.key()]));
                    stored.push((row, false));
                }
                (WriteOutcome::Removed, key) => {
                    keys.extend(key);
                    removed += 1;
                }
                (WriteOutcome::NoMatch, Some(key)) if must_match => {
                    // A row that this transaction may have written must not leave it in an error.
                    let is_ours = opaque || keys.contains(&key) || pending.has_touched(&key);
                    return Err(engine.conflict((!is_ours).then_some(source), key)?);
                }
                (WriteOutcome::NoMatch, Some(key)) => {
                    engine.meter.totals.conflicts.add(usize::from(is_guess));
                    pending.outdated.insert(key);
                }
                (WriteOutcome::NoMatch, None) => {
                    let message =
                        format!("a trigger or rule of {:?} skipped the insert", engine.name);
                    return Err(Error::new(ErrorKind::Persistence, message));
                }
            }
        }
        let rows = pending.read_keys(source, distinct(keys))?;
        let latest = |(row, visible): (Arc<R>, bool)| {
            visible.then(|| find(&rows, &row.key()).cloned()).flatten().unwrap_or(row)
        };
        Ok(Applied { rows: stored.into_iter().map(latest).collect(), removed })
    }

    pub(super) fn select(&mut self, selection: Selection<'_, R>, lock: bool) -> Result<Rows<R>> {
        self.engine.select_in(&mut *self.transaction.source, selection, lock).map(Rows::from_keyed)
    }

    fn one(&mut self, key: &R::Key, lock: bool) -> Result<Option<Arc<R>>> {
        Ok(self.select(Selection::Keys(from_ref(key)), lock)?.first().cloned())
    }

    fn atomic(&mut self, change: Change<'_, R>) -> Result<Applied<R>> {
        self.transaction.source.savepoint()?;
        let outcome = self.apply([change]);
        let released = self.transaction.source.release(outcome.is_ok());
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
        logged(&self.engine.name, call, arguments, done, || run(self))
    }

    pub(super) fn pending(&mut self) -> (&mut PendingRows<R>, &mut dyn SourceTransaction) {
        let Transaction { tables, source, .. } = &mut *self.transaction;
        let is_ours = |any: &dyn Any| {
            any.downcast_ref::<PendingRows<R>>()
                .is_some_and(|own| Arc::ptr_eq(&own.engine, self.engine))
        };
        let at = tables.iter().position(|table| is_ours(&**table)).unwrap_or_else(|| {
            tables.push(Box::new(PendingRows::new(self.engine.clone())));
            tables.len() - 1
        });
        let pending = (&mut *tables[at] as &mut dyn Any).downcast_mut();
        (pending.expect("this entry was just found or made with this type"), &mut **source)
    }
}

/// One write, or the turning of one row into another.
pub(super) enum Change<'a, R: Row> {
    Write(RowWrite<'a, R>),
    /// The first row was read under a lock.
    Edit(&'a R, &'a R),
    /// The first row may be out of date, and then nothing is stored.
    EditIfUnchanged(&'a R, &'a R),
}

impl<R: Row> Change<'_, R> {
    /// The key of the row that it is aimed at. An insert is aimed at none.
    fn key(&self) -> Option<R::Key> {
        match self {
            Self::Write(RowWrite::Insert(_)) => None,
            Self::Write(write) => Some(write.key()),
            Self::Edit(before, _) | Self::EditIfUnchanged(before, _) => Some(before.key()),
        }
    }
}

pub(super) struct Applied<R> {
    /// The rows that were stored, in the order of their writes.
    pub(super) rows: Vec<Arc<R>>,
    pub(super) removed: usize,
}

impl<R: Row> Engine<R> {
    /// The error for a write that found no row like the one it was based on.
    pub(super) fn conflict(
        &self,
        source: Option<&mut dyn SourceTransaction>,
        key: R::Key,
    ) -> Result<Error> {
        let keys = [key];
        self.meter.totals.conflicts.add(1);
        self.invalidate_keys(&keys, false);
        let Some(source) = source else {
            let message = format!(
                "the row {:?} of {:?} changed since it was read, perhaps in this very transaction",
                keys[0], self.name
            );
            return Ok(Error::new(ErrorKind::Conflict, message));
        };
        let current =
            self.select_in(source, Selection::Keys(&keys), false)?.pop().map(|(_, row)| row);
        let fate = if current.is_some() { "was changed" } else { "is gone" };
        let message = format!("the row {:?} of {:?} {fate} since it was read", keys[0], self.name);
        Ok(Error::with_conflict(message, current))
    }
}

/// The row of a single write.
pub(super) fn only<R>(applied: Result<Applied<R>>) -> Result<Arc<R>> {
    applied?
        .rows
        .pop()
        .ok_or_else(|| Error::new(ErrorKind::Persistence, "the write returned no row"))
}

/// A changed copy of a row. Its key and version say which row it replaces, so they must stay.
pub(super) fn edited<R: Row + Clone>(row: &R, change: impl FnOnce(&mut R)) -> Result<R> {
    let mut copy = row.clone();
    change(&mut copy);
    if copy.key() != row.key() || copy.version() != row.version() {
        let message = "update must leave the key and version as they are; to change a key, remove \
                       the row and insert another";
        return Err(Error::new(ErrorKind::InvalidArgument, message));
    }
    Ok(copy)
}

impl<R: Row> fmt::Debug for TableTransaction<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableTransaction").field("table", &self.engine.name).finish_non_exhaustive()
    }
}
