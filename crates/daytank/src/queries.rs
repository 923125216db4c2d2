use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use daytank_dao::{CacheableQuery, Database, PoolConnection, PreparedQuery};
use daytank_manager::{QueryResults, QuerySettings};
use daytank_memory_cache::Budget;
use daytank_model::{HeapSize, Result, TableStats};

use crate::Daytank;

/// Results of Diesel queries on connections of the type `C`. Clones are the same cache.
///
/// A result is kept under its SQL and bound values, until a table that it read changes. The database
/// says which tables those are, so there is nothing to declare.
pub struct QueryCache<C> {
    pub(crate) results: QueryResults,
    database: Database,
    connection: PhantomData<fn() -> C>,
}

/// The settings of a [`QueryCache`]. Of two calls that set the same thing, the later one counts.
#[must_use = "a builder does nothing until `build` is called"]
pub struct QueryCacheBuilder<C> {
    cache: Daytank,
    settings: QuerySettings,
    connection: PhantomData<fn() -> C>,
}

impl Daytank {
    /// Starts to build a cache of query results. `C` is this database's Diesel connection type.
    ///
    #[doc = crate::example::begin!()]
    /// let queries = cache.queries::<SqliteConnection>().watch().build()?;
    /// let in_credit = accounts::table.filter(accounts::balance.gt(0)).select(accounts::owner);
    /// assert_eq!(*queries.load::<String>(in_credit)?, ["ann"]);
    #[doc = crate::example::end!()]
    pub fn queries<C: PoolConnection>(&self) -> QueryCacheBuilder<C> {
        QueryCacheBuilder {
            cache: self.clone(),
            settings: QuerySettings::default(),
            connection: PhantomData,
        }
    }
}

impl<C: PoolConnection> QueryCacheBuilder<C> {
    /// Names the cache in statistics and logs. The default is `queries`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// Keeps about this many bytes at most. The default is 64 MiB.
    pub fn max_memory(self, bytes: u64) -> Self {
        self.budget(&Budget::bytes(bytes))
    }

    /// Draws on a budget that other caches may share.
    pub fn budget(mut self, budget: &Budget) -> Self {
        self.settings.budget = budget.clone();
        self
    }

    /// Drops each result this long after it was loaded, as a query that reads the time needs.
    pub fn time_to_live(mut self, span: Duration) -> Self {
        self.settings.time_to_live = Some(span);
        self
    }

    /// Follows the change log, so that anybody's commit is seen within a second. A query on a table
    /// without triggers is then an error. Unwatched, only writes through this `Daytank` are seen.
    pub fn watch(mut self) -> Self {
        self.settings.watch();
        self
    }

    /// Watches, with this bound in place of one second.
    pub fn max_staleness(mut self, bound: Duration) -> Self {
        self.settings.max_staleness = Some(bound);
        self
    }

    /// Makes the cache, empty.
    pub fn build(self) -> Result<QueryCache<C>> {
        self.cache.database.check_connection::<C>()?;
        let results = QueryResults::new(&self.cache.manager, self.settings)?;
        Ok(QueryCache { results, database: self.cache.database, connection: PhantomData })
    }
}

impl<C: PoolConnection> QueryCache<C> {
    /// What `query.load::<T>(conn)` would give. Concurrent callers share one run of the query.
    pub fn load<'q, T: HeapSize + Send + Sync + 'static>(
        &self,
        query: impl CacheableQuery<'q, C, T>,
    ) -> Result<Arc<[T]>> {
        let query = query.prepare();
        self.results.get_or_load(query.key()?, || query.run(&self.database))
    }

    /// Drops every result.
    pub fn clear(&self) {
        self.results.clear();
    }

    /// What the cache holds and has done. Its `rows_held` counts results.
    pub fn stats(&self) -> TableStats {
        self.results.stats()
    }

    /// Sets the counts in [`QueryCache::stats`] back to zero.
    pub fn reset_stats(&self) {
        self.results.reset_stats();
    }
}

impl<C> Clone for QueryCache<C> {
    fn clone(&self) -> Self {
        Self {
            results: self.results.clone(),
            database: self.database.clone(),
            connection: PhantomData,
        }
    }
}

impl<C> fmt::Debug for QueryCache<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueryCache").field(&self.results).finish()
    }
}

impl<C> fmt::Debug for QueryCacheBuilder<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueryCacheBuilder").field(&self.settings).finish()
    }
}
