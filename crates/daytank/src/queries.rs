use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use daytank_dao::{CacheableQuery, Database, PoolConnection, PreparedQuery};
use daytank_manager::{Explanation, QueryResults, QuerySettings};
use daytank_memory_cache::Budget;
use daytank_model::{HeapSize, Result, TableStats};

use crate::Daytank;

/// Results of Diesel queries on connections of the type `C`. Clones are the same cache.
///
/// A result is kept under its SQL and bound values, until a change that can affect it. That is worked
/// out from the query, so there is nothing to declare.
pub struct QueryCache<C> {
    pub(crate) results: QueryResults,
    database: Database,
    connection: PhantomData<fn() -> C>,
}

/// The settings of a [`QueryCache`]. Of two calls that set the same thing, the later one counts.
#[must_use = "a builder does nothing until `build` is called"]
pub struct QueryCacheBuilder<C> {
    cache: Daytank,
    name: String,
    /// They are made at `build`, after those of the file, whose section goes by the name.
    changes: Vec<Change>,
    connection: PhantomData<fn() -> C>,
}

type Change = Box<dyn FnOnce(&mut QuerySettings) + Send + Sync>;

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
            name: QuerySettings::default().name,
            changes: Vec::new(),
            connection: PhantomData,
        }
    }
}

impl<C: PoolConnection> QueryCacheBuilder<C> {
    /// Names the cache in statistics, logs and a file's `[queries.NAME]`. The default is `queries`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Keeps about this many bytes at most. The default is 64 MiB.
    pub fn max_memory(self, bytes: u64) -> Self {
        self.budget(&Budget::bytes(bytes))
    }

    /// Draws on a budget that other caches may share.
    pub fn budget(self, budget: &Budget) -> Self {
        let budget = budget.clone();
        self.with(|settings| settings.budget = budget)
    }

    /// Drops each result this long after it was loaded, as a query that reads the time needs.
    pub fn time_to_live(self, span: Duration) -> Self {
        self.with(move |settings| settings.time_to_live = Some(span))
    }

    /// Follows the change log, so that anybody's commit is seen within a second. A query on a table
    /// without triggers is then an error. Unwatched, only writes through this `Daytank` are seen.
    pub fn watch(self) -> Self {
        self.with(QuerySettings::watch)
    }

    /// Watches, with this bound in place of one second.
    pub fn max_staleness(self, bound: Duration) -> Self {
        self.with(move |settings| settings.max_staleness = Some(bound))
    }

    /// Lets a watched cache answer from memory while the database cannot be reached, for up to this
    /// long since it was last known to be current. By default those reads fail.
    pub fn serve_stale_for(self, limit: Duration) -> Self {
        self.with(move |settings| settings.serve_stale_for = Some(limit))
    }

    /// Makes the cache, empty.
    pub fn build(self) -> Result<QueryCache<C>> {
        self.cache.database.check_connection::<C>()?;
        let mut settings = self.cache.config.query_settings(self.name)?;
        self.changes.into_iter().for_each(|change| change(&mut settings));
        let results = QueryResults::new(&self.cache.manager, settings)?;
        Ok(QueryCache { results, database: self.cache.database, connection: PhantomData })
    }

    fn with(mut self, change: impl FnOnce(&mut QuerySettings) + Send + Sync + 'static) -> Self {
        self.changes.push(Box::new(change));
        self
    }
}

impl<C: PoolConnection> QueryCache<C> {
    /// What `query.load::<T>(conn)` would give. Concurrent callers share one run of the query.
    pub fn load<'q, T: HeapSize + Send + Sync + 'static>(
        &self,
        query: impl CacheableQuery<'q, C, T>,
    ) -> Result<Arc<[T]>> {
        let query = query.prepare();
        self.results.get_or_run(query.key()?, &query.on(&self.database)?)
    }

    /// Says which rows the result of a query depends on, and why. This runs the query.
    ///
    /// # Errors
    /// As [`QueryCache::load`].
    ///
    /// # Examples
    #[doc = crate::example::begin!()]
    /// let queries = cache.queries::<SqliteConnection>().watch().build()?;
    /// let of_ann = accounts::table.filter(accounts::owner.eq("ann")).select(accounts::id);
    /// let explanation = queries.explain::<i64>(of_ann)?;
    /// assert_eq!(explanation.to_string(), "`accounts`: rows with 1 value of owner");
    #[doc = crate::example::end!()]
    pub fn explain<'q, T: Send + 'static>(
        &self,
        query: impl CacheableQuery<'q, C, T>,
    ) -> Result<Explanation> {
        let query = query.prepare();
        self.results.explain(&query.key()?, &query.on(&self.database)?)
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
        f.debug_struct("QueryCacheBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}
