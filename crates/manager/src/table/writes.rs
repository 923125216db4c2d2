//! Writes through a table cache. Each call is one transaction.

use std::borrow::Borrow;
use std::slice::from_ref;
use std::sync::Arc;

use daytank_model::{Result, Row, RowWrite, Selection};

use super::cache::count;
use super::reads::distinct;
use super::transaction::{Applied, Change, edited, only};
use super::{TableCache, TableTransaction};
use crate::call_log::{done, presence};
use crate::transaction::Transaction;

impl<R: Row> TableCache<R> {
    /// Adds a row, and returns it as the database stored it, with its generated key and defaults.
    pub fn insert(&self, row: &R) -> Result<Arc<R>> {
        self.logged("insert", String::new, stored, || only(self.write([RowWrite::Insert(row)])))
    }

    /// Replaces the row with this key, and returns it as the database stored it.
    ///
    /// # Errors
    /// [`Conflict`](daytank_model::ErrorKind::Conflict) if the row is gone, or has another version or primary key by now.
    pub fn save(&self, row: &R) -> Result<Arc<R>> {
        self.logged("save", || key_of(row), stored, || only(self.write([RowWrite::Save(row)])))
    }

    /// Saves the row if its key exists, version check included, and inserts it if not.
    pub fn upsert(&self, row: &R) -> Result<Arc<R>> {
        self.logged("upsert", || key_of(row), stored, || only(self.write([RowWrite::Upsert(row)])))
    }

    /// Deletes the row with this key, and says whether there was one.
    pub fn remove<Q: ToOwned<Owned = R::Key> + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        R::Key: Borrow<Q>,
    {
        let key = key.to_owned();
        let run = || Ok(self.write([RowWrite::Remove(&key)])?.removed > 0);
        self.logged("remove", || format!("{key:?}"), bool::to_string, run)
    }

    /// Deletes this row, or fails with [`Conflict`](daytank_model::ErrorKind::Conflict) if its version has moved on.
    pub fn remove_unchanged(&self, row: &R) -> Result<()> {
        let run = || self.write([RowWrite::RemoveUnchanged(row)]).map(drop);
        self.logged("remove_unchanged", || key_of(row), done, run)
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
        self.logged("update", || format!("{key:?}"), presence, || self.update_one(&key, change))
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
        let run = || Ok(self.write(keys.iter().map(RowWrite::Remove))?.removed);
        self.logged("remove_many", || count(keys, "keys"), usize::to_string, run)
    }

    /// Locks the rows with these keys and changes each once, all or none. Returns them in key order.
    pub fn update_many(&self, keys: &[R::Key], change: impl FnMut(&mut R)) -> Result<Vec<Arc<R>>>
    where
        R: Clone,
    {
        let run = || self.update_locked(&distinct(keys.to_vec()), change);
        self.logged("update_many", || count(keys, "keys"), |rows| count(rows, "rows"), run)
    }

    fn update_one(&self, key: &R::Key, mut change: impl FnMut(&mut R)) -> Result<Option<Arc<R>>>
    where
        R: Clone,
    {
        let can_compare = self.engine.parts.writer.as_ref().is_some_and(|it| it.can_compare());
        let cached = self.engine.rows.get(key).filter(|row| row.version().is_some());
        if let Some(before) = cached.filter(|_| can_compare) {
            let after = edited(&*before, &mut change)?;
            let guess = Change::EditIfUnchanged(&*before, &after);
            if let Some(stored) = self.alone(|table| table.apply([guess]))?.rows.pop() {
                return Ok(Some(stored));
            }
        }
        Ok(self.update_locked(from_ref(key), change)?.pop())
    }

    fn update_locked(&self, keys: &[R::Key], mut change: impl FnMut(&mut R)) -> Result<Vec<Arc<R>>>
    where
        R: Clone,
    {
        if let Some(writer) = &self.engine.parts.batch_writer {
            return self.update_by_delegation(&**writer, keys, change);
        }
        self.alone(|table| {
            let current = table.select(Selection::Keys(keys), true)?;
            let is_gone =
                |key: &&R::Key| current.binary_search_by(|row| row.key().cmp(key)).is_err();
            keys.iter().filter(is_gone).for_each(|key| table.invalidate(key));
            let rows: Vec<_> =
                current.iter().map(|row| edited(&**row, &mut change)).collect::<Result<_>>()?;
            let edits = current.iter().zip(&rows).map(|(old, new)| Change::Edit(&**old, new));
            Ok(table.apply(edits)?.rows)
        })
    }

    fn write_rows<'w>(
        &self,
        call: &'static str,
        rows: &'w [R],
        write: fn(&'w R) -> RowWrite<'w, R>,
    ) -> Result<Vec<Arc<R>>> {
        let run = || Ok(self.write(rows.iter().map(write))?.rows);
        self.logged(call, || count(rows, "rows"), done, run)
    }

    fn write<'w>(&self, writes: impl IntoIterator<Item = RowWrite<'w, R>>) -> Result<Applied<R>> {
        match &self.engine.parts.batch_writer {
            Some(writer) => self.delegate(&**writer, &[], &Vec::from_iter(writes)),
            None => self.alone(|table| table.apply(writes.into_iter().map(Change::Write))),
        }
    }

    fn alone<T>(&self, work: impl FnOnce(&mut TableTransaction<'_, R>) -> Result<T>) -> Result<T> {
        let source = self.engine.writer()?.begin()?;
        let mut transaction = Transaction::new(self.engine.shared.clone(), source);
        let value = work(&mut transaction.table(self))?;
        transaction.commit_as_read().map(|()| value)
    }
}

fn key_of<R: Row>(row: &R) -> String {
    format!("{:?}", row.key())
}

fn stored<R: Row>(row: &Arc<R>) -> String {
    format!("stored {:?}", row.key())
}
