use std::slice::from_ref;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{
    BatchWriter, Error, ErrorKind, Result, Row, RowWrite, Selection, SourceTransaction,
    StatementKind,
};

use super::open_transaction::OpenTransaction;
use super::pending::{Applied, Change, PendingRows, row_writer, select_in};
use crate::context::Context;
use crate::table::follow::Invalidator;
use crate::table::reader::Reader;
use crate::table::rows::{Rows, once_each};
use crate::table::source::Source;
use crate::table::store::RowStore;

/// Through a server no lock can be held between a read and a write, so an update can only try again.
const DELEGATED_TRIES: u32 = 200;

/// Writes one table: in a transaction of its own or the caller's, or through a server.
pub(crate) struct Writer<R: Row> {
    context: Arc<Context>,
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    invalidator: Arc<Invalidator<R>>,
}

impl<R: Row> Writer<R> {
    pub(crate) fn new(
        context: Arc<Context>,
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        invalidator: Arc<Invalidator<R>>,
    ) -> Self {
        Self { context, store, source, invalidator }
    }

    /// Makes writes in one transaction.
    pub(crate) fn write<'w>(
        &self,
        writes: impl IntoIterator<Item = RowWrite<'w, R>>,
    ) -> Result<Applied<R>> {
        match &self.source.parts().batch_writer {
            Some(server) => self.delegate(&**server, &[], &Vec::from_iter(writes)),
            None => self.alone(|open| self.apply(open, writes.into_iter().map(Change::Write))),
        }
    }

    /// Tries the change on the cached row first, which saves a read if that is current.
    pub(in crate::table) fn update(
        &self,
        reader: &Reader<R>,
        key: &R::Key,
        mut change: impl FnMut(&mut R),
    ) -> Result<Option<Arc<R>>>
    where
        R: Clone,
    {
        let can_compare = self.source.parts().writer.as_ref().is_some_and(|it| it.can_compare());
        let cached = self.store.get(key).filter(|row| row.version().is_some());
        if let Some(before) = cached.filter(|_| can_compare) {
            let after = edited(&*before, &mut change)?;
            let guess = Change::EditIfUnchanged(&*before, &after);
            if let Some(stored) = self.alone(|open| self.apply(open, [guess]))?.rows.pop() {
                return Ok(Some(stored));
            }
        }
        Ok(self.update_many(reader, from_ref(key), change)?.pop())
    }

    /// `keys` are distinct and in order.
    pub(in crate::table) fn update_many(
        &self,
        reader: &Reader<R>,
        keys: &[R::Key],
        mut change: impl FnMut(&mut R),
    ) -> Result<Vec<Arc<R>>>
    where
        R: Clone,
    {
        if let Some(server) = &self.source.parts().batch_writer {
            // A stale row is caught by its write, and a stale absence by nothing.
            let cached: Option<Vec<_>> = reader.get_many(keys)?.into_iter().collect();
            return self.update_delegated(&**server, keys, cached.map(once_each), change);
        }
        self.alone(|open| {
            let current = self.select(open, Selection::Keys(keys), true)?;
            let is_gone =
                |key: &&R::Key| current.binary_search_by(|row| row.key().cmp(key)).is_err();
            keys.iter().filter(is_gone).for_each(|key| self.part_in(open).0.outdate(key.clone()));
            let rows: Vec<_> =
                current.iter().map(|row| edited(&**row, &mut change)).collect::<Result<_>>()?;
            let edits = current.iter().zip(&rows).map(|(old, new)| Change::Edit(&**old, new));
            Ok(self.apply(open, edits)?.rows)
        })
    }

    /// Makes changes in a transaction. The caller undoes them if it fails.
    pub(crate) fn apply<'w>(
        &self,
        open: &mut OpenTransaction,
        changes: impl IntoIterator<Item = Change<'w, R>>,
    ) -> Result<Applied<R>> {
        let is_opaque = open.is_opaque();
        let (pending, source) = self.part_in(open);
        pending.apply(source, changes, is_opaque)
    }

    pub(crate) fn select(
        &self,
        open: &mut OpenTransaction,
        selection: Selection<'_, R>,
        lock: bool,
    ) -> Result<Rows<R>> {
        select_in(&self.store, &self.source, open.source(), selection, lock).map(Rows::from_keyed)
    }

    /// This table's part in a transaction.
    pub(crate) fn part_in<'t>(
        &self,
        open: &'t mut OpenTransaction,
    ) -> (&'t mut PendingRows<R>, &'t mut dyn SourceTransaction) {
        open.table(|own: &PendingRows<R>| std::ptr::eq(own.store(), &*self.store), || self.begin())
    }

    /// Takes the ticket under which written rows may be kept.
    pub(crate) fn begin(&self) -> PendingRows<R> {
        PendingRows::new(self.store.clone(), self.source.clone(), self.invalidator.clone())
    }

    fn alone<T>(&self, work: impl FnOnce(&mut OpenTransaction) -> Result<T>) -> Result<T> {
        let mut open =
            OpenTransaction::new(self.context.clone(), row_writer(&self.source)?.begin()?);
        let value = work(&mut open)?;
        open.commit().map(|()| value)
    }

    fn delegate(
        &self,
        server: &dyn BatchWriter<R>,
        expected: &[Arc<R>],
        writes: &[RowWrite<'_, R>],
    ) -> Result<Applied<R>> {
        if writes.is_empty() {
            return Ok(Applied { rows: Vec::new(), removed: 0 });
        }
        let pending = self.begin();
        let outcome =
            self.store.meter().timed(StatementKind::Write, || server.commit(expected, writes));
        pending.settle_delegated(writes.iter().map(RowWrite::key), outcome.as_ref());
        outcome.map(|done| Applied { rows: done.stored, removed: done.removed })
    }

    /// Rows are compared whole, since not every writer raises a version.
    fn update_delegated(
        &self,
        server: &dyn BatchWriter<R>,
        keys: &[R::Key],
        cached: Option<Vec<Arc<R>>>,
        mut change: impl FnMut(&mut R),
    ) -> Result<Vec<Arc<R>>>
    where
        R: Clone,
    {
        let read_current = || {
            let mut rows =
                self.store.meter().timed(StatementKind::Write, || server.read_current(keys))?;
            rows.sort_by_key(|row| row.key());
            Ok::<_, Error>(rows)
        };
        let (mut current, mut attempt) = (cached.map_or_else(read_current, Ok)?, 0);
        loop {
            let rows: Vec<_> =
                current.iter().map(|row| edited(&**row, &mut change)).collect::<Result<_>>()?;
            attempt += 1;
            let saves = Vec::from_iter(rows.iter().map(RowWrite::Save));
            let conflict = match self.delegate(server, &current, &saves) {
                Err(error) if error.kind() == ErrorKind::Conflict && attempt < DELEGATED_TRIES => {
                    error
                }
                outcome => return outcome.map(|applied| applied.rows),
            };
            // The first conflict usually means a stale copy, and later ones mean contention.
            current = match conflict.conflict::<R>().and_then(|conflict| conflict.current()) {
                Some(row) if keys.len() == 1 && attempt % 2 == 1 => vec![row.clone()],
                _ => {
                    let pause = fastrand::u64(..250 << attempt.min(7));
                    std::thread::sleep(Duration::from_micros(pause));
                    read_current()?
                }
            };
        }
    }
}

/// A changed copy of a row. Its key and version say which row it replaces, so they must stay.
pub(crate) fn edited<R: Row + Clone>(row: &R, change: impl FnOnce(&mut R)) -> Result<R> {
    let mut copy = row.clone();
    change(&mut copy);
    if copy.key() != row.key() || copy.version() != row.version() {
        let message = "update must leave the key and version as they are; to change a key, remove \
                       the row and insert another";
        return Err(Error::new(ErrorKind::InvalidArgument, message));
    }
    Ok(copy)
}
