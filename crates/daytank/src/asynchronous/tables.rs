use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use daytank_manager::{Rows, TableCache};
use daytank_model::{Index, Lookup, Result, Row};

use super::Async;

/// The main calls of a table. [`Async::run`] reaches the rest.
impl<R: Row> Async<TableCache<R>> {
    /// [`TableCache::get`], inline for a row that is held or known to be absent.
    pub async fn get<Q>(&self, key: &Q) -> Result<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = R::Key> + ?Sized,
    {
        if let Some(row) = self.blocking().try_get(key) {
            return Ok(row);
        }
        let key = key.to_owned();
        self.run(move |table| table.get::<R::Key>(&key)).await
    }

    /// [`TableCache::get_many`], inline for up to 1,024 keys that are all hits.
    pub async fn get_many(&self, keys: &[R::Key]) -> Result<Vec<Option<Arc<R>>>> {
        if let Some(rows) = self.blocking().try_get_many(keys) {
            return Ok(rows);
        }
        let keys = keys.to_vec();
        self.run(move |table| table.get_many(&keys)).await
    }

    /// [`TableCache::get_by`], inline for a hit that is repeated or has up to 1,024 rows.
    pub async fn get_by<V>(&self, index: Index<R, V>, value: impl Lookup<V>) -> Result<Rows<R>> {
        let value = index.value(value);
        if let Some(rows) = self.blocking().try_get_by(index.name(), value.clone()) {
            return Ok(rows);
        }
        // The caller's value may borrow, so the thread looks up the owned one.
        let index = Index::<R, (R::IndexValue,)>::new(index.name(), |(value,)| value);
        self.run(move |table| table.get_by(index, value)).await
    }

    /// [`TableCache::get_all`], inline for a hit that is repeated or has up to 1,024 rows.
    pub async fn get_all(&self) -> Result<Rows<R>> {
        match self.blocking().try_get_all() {
            Some(rows) => Ok(rows),
            None => self.run(TableCache::get_all).await,
        }
    }

    /// [`TableCache::insert`].
    pub async fn insert(&self, row: R) -> Result<Arc<R>> {
        self.run(move |table| table.insert(&row)).await
    }

    /// [`TableCache::save`].
    pub async fn save(&self, row: R) -> Result<Arc<R>> {
        self.run(move |table| table.save(&row)).await
    }

    /// [`TableCache::upsert`].
    pub async fn upsert(&self, row: R) -> Result<Arc<R>> {
        self.run(move |table| table.upsert(&row)).await
    }

    /// [`TableCache::update`].
    pub async fn update<Q: ToOwned<Owned = R::Key> + ?Sized>(
        &self,
        key: &Q,
        change: impl FnMut(&mut R) + Send + 'static,
    ) -> Result<Option<Arc<R>>>
    where
        R: Clone,
    {
        let key = key.to_owned();
        self.run(move |table| table.update::<R::Key>(&key, change)).await
    }

    /// [`TableCache::remove`].
    pub async fn remove<Q: ToOwned<Owned = R::Key> + ?Sized>(&self, key: &Q) -> Result<bool> {
        let key = key.to_owned();
        self.run(move |table| table.remove::<R::Key>(&key)).await
    }
}
