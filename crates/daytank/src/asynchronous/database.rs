use std::sync::Arc;

use daytank_dao::{CacheableQuery, PoolConnection, query_key};
use daytank_model::{Error, HeapSize, Result};
use diesel::query_builder::{AsQuery, QueryFragment};

use super::Async;
use crate::{Daytank, QueryCache, Transaction};

#[cfg(any(feature = "deadpool", feature = "bb8"))]
impl Daytank {
    /// Works on the application's deadpool or bb8 pool of diesel-async connections to PostgreSQL.
    pub async fn from_async_pool(pool: impl daytank_dao::AsyncPool) -> Result<Async<Self>> {
        Async::open(|| Self::builder().async_pool(pool).open()).await
    }
}

impl Async<Daytank> {
    /// [`Daytank::transaction`]. All of `work` runs on one blocking thread, so no transaction is left
    /// open by a task that is cancelled or busy elsewhere.
    pub async fn transaction<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        self.run(|cache| Ok(cache.transaction(work))).await?
    }

    /// [`Daytank::sync`].
    pub async fn sync(&self) -> Result<()> {
        self.run(Daytank::sync).await
    }
}

impl<C: PoolConnection> Async<QueryCache<C>> {
    /// [`QueryCache::load`], inline for a hit. The query must own its values: `String`, not `&str`.
    pub fn load<T: HeapSize + Send + Sync + 'static>(
        &self,
        query: impl AsQuery<
            Query: CacheableQuery<'static, C, T> + QueryFragment<C::Dialect> + Send + 'static,
        >,
    ) -> impl Future<Output = Result<Arc<[T]>>> + Send {
        // Not an `async fn`, whose callers would have to prove that Diesel's types are `Send`.
        let query = query.as_query();
        let key = query_key::<C>(&query);
        let load = move |queries: &QueryCache<C>| queries.load(query);
        async move {
            match self.blocking().results.get_at_once(key?) {
                Some(rows) => Ok(rows),
                None => self.run(load).await,
            }
        }
    }
}
