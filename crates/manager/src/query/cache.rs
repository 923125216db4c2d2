use std::any::TypeId;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use daytank_memory_cache::Budget;
use daytank_model::{Error, ErrorKind, HeapSize, Result, StatementKind, TableStats};

use super::dependency::Dependencies;
use super::store::{Entry, Key, ResultStore};
use crate::coherence::{DEFAULT_MAX_STALENESS, DOUBT, Member};
use crate::context::Context;
use crate::manager::Manager;
use crate::support::{MemoryOptions, SingleFlight, Total, count, logged};

/// Cached query results, under keys that the caller makes. Clones are the same cache.
#[derive(Clone)]
pub struct QueryResults(Arc<Results>);

/// The settings of a [`QueryResults`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QuerySettings {
    /// Its name in statistics and logs.
    pub name: String,
    /// Bounds its memory.
    pub budget: Budget,
    /// How long a result lasts at most.
    pub time_to_live: Option<Duration>,
    /// If set, every table that a query reads is watched under this bound.
    pub max_staleness: Option<Duration>,
}

struct Results {
    store: Arc<ResultStore>,
    name: String,
    is_watched: bool,
    context: Arc<Context>,
    dependencies: Dependencies,
    /// Each is tagged with its number among the loads that have begun.
    loads: SingleFlight<Key, Arc<Entry>, u64>,
    loads_begun: AtomicU64,
    /// Until when a commit of unknown outcome, to any table, may still land.
    doubted_until: AtomicU64,
    /// The count of changes when outdated entries were last dropped.
    swept_at: AtomicU64,
}

impl Default for QuerySettings {
    fn default() -> Self {
        let budget = Budget::bytes(64 << 20);
        Self { name: "queries".to_owned(), budget, time_to_live: None, max_staleness: None }
    }
}

impl QuerySettings {
    /// Watches under the default bound, unless one is set.
    pub fn watch(&mut self) {
        self.max_staleness.get_or_insert(DEFAULT_MAX_STALENESS);
    }
}

impl QueryResults {
    /// An empty cache that hears of the writes of the manager's tables.
    pub fn new(manager: &Manager, settings: QuerySettings) -> Result<Self> {
        let QuerySettings { name, budget, time_to_live, max_staleness } = settings;
        let context = manager.context();
        context.process().check()?;
        max_staleness.map(|bound| context.follower().check(bound)).transpose()?;
        let options = MemoryOptions { time_to_live, ..MemoryOptions::default() };
        let results = Arc::new(Results {
            store: ResultStore::new(&budget, options, context.clock()),
            name,
            is_watched: max_staleness.is_some(),
            context: context.clone(),
            dependencies: Dependencies::new(context.clone(), max_staleness, time_to_live.is_some()),
            loads: SingleFlight::new(),
            loads_begun: AtomicU64::new(0),
            doubted_until: AtomicU64::new(0),
            swept_at: AtomicU64::new(0),
        });
        context.registry().add(Arc::<Results>::downgrade(&results), None);
        context.start_upkeep().map(|()| Self(results))
    }

    /// The result under `key`, or else the one that `query` gives. That also returns the identity of
    /// each table that it read, which must be a topic of the change feed too.
    pub fn get_or_load<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: String,
        query: impl Fn() -> Result<(Vec<T>, Vec<String>)>,
    ) -> Result<Arc<[T]>> {
        let (results, key) = (&*self.0, (TypeId::of::<T>(), key));
        let run = || {
            let entry = results.store.get(&key);
            results.store.meter().add_reads(entry.is_some(), 1);
            let rows = entry.map_or_else(|| results.load_once(&key, query), Ok)?.rows();
            rows.ok_or_else(|| Error::new(ErrorKind::Encoding, "a cached result has another type"))
        };
        logged(&results.name, "load", || describe(&key), |rows| count(rows, "rows"), run)
    }

    /// The result under `key`, if it is held and current. This never blocks, and counts no miss.
    #[doc(hidden)]
    pub fn get_at_once<T: 'static>(&self, key: String) -> Option<Arc<[T]>> {
        let (results, key) = (&*self.0, (TypeId::of::<T>(), key));
        let rows: Arc<[T]> = results.store.get(&key)?.rows()?;
        results.store.meter().add_reads(true, 1);
        logged(
            &results.name,
            "load",
            || describe(&key),
            |rows: &Arc<[T]>| count(rows, "rows"),
            || Ok(rows),
        )
        .ok()
    }

    /// Drops every result.
    pub fn clear(&self) {
        log::debug!("{:?}: clear()", self.0.name);
        self.0.forget(false);
    }

    /// What the cache holds and has done. Its `rows_held` counts results.
    pub fn stats(&self) -> TableStats {
        self.0.stats()
    }

    /// Sets the counts back to zero.
    pub fn reset_stats(&self) {
        self.0.store.meter().reset();
    }
}

impl Results {
    fn load_once<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        query: impl Fn() -> Result<(Vec<T>, Vec<String>)>,
    ) -> Result<Arc<Entry>> {
        self.context.process().check()?;
        let too_early = self.loads_begun.load(SeqCst);
        let leader = loop {
            let mut leader = self.loads.leader(self.loads_begun.fetch_add(1, SeqCst) + 1);
            let Err(other) = leader.lead(key) else { break leader };
            // A query that began before this call did is good only if nothing has changed since.
            let entry = other.wait()?;
            if *other.tag() > too_early || self.store.is_current(&entry) {
                return Ok(entry);
            }
        };
        let outcome = leader.finish(self.store.get(key).map_or_else(|| self.load(key, query), Ok));
        if let Err(error) = self.store.account().enforce() {
            log::error!("{:?}: its budget cannot be kept: {}", self.name, error.chain());
        }
        outcome
    }

    fn load<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        query: impl Fn() -> Result<(Vec<T>, Vec<String>)>,
    ) -> Result<Arc<Entry>> {
        let (began, clears) = (self.context.clock().now(), self.store.clears());
        let ticket = self.context.registry().now();
        let (rows, names) = self.store.meter().timed(StatementKind::Query, &query)?;
        self.store.meter().add(Total::RowsLoaded, rows.len());
        let (tables, starts_watching) = self.dependencies.of(&names)?;
        if starts_watching {
            // These rows are older than the new table's cursor.
            return self.load(key, query);
        }
        let doubted = began.as_nanos() < self.doubted_until.load(SeqCst)
            || tables.iter().any(|table| table.group().is_doubted(began));
        Ok(self.store.insert(key, rows, tables, (ticket, (!doubted).then_some(clears))))
    }
}

impl Member for Results {
    fn stats(&self) -> TableStats {
        let mut stats = self.store.stats(&self.name);
        stats.lag = self.dependencies.lag();
        stats
    }

    fn is_watched(&self) -> bool {
        self.is_watched
    }

    fn forget(&self, doubted: bool) {
        if doubted {
            self.doubted_until.fetch_max(self.context.clock().now().plus(DOUBT).as_nanos(), SeqCst);
        }
        self.store.clear();
    }

    fn upkeep(&self) {
        self.store.drop_expired();
        let swept_at = self.swept_at.swap(self.context.registry().now(), SeqCst);
        if !self.dependencies.unchanged_since(swept_at) {
            self.store.drop_outdated();
        }
    }
}

fn describe(key: &Key) -> String {
    format!("{} bytes of SQL and values", key.1.len())
}

impl fmt::Debug for QueryResults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueryResults").field("name", &self.0.name).finish_non_exhaustive()
    }
}
