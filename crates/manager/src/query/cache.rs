use std::any::TypeId;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use daytank_memory_cache::Budget;
use daytank_model::{Error, ErrorKind, HeapSize, QuerySource, Result, TableStats};

use super::dependency::{Dependencies, Dependency};
use super::explanation::Explanation;
use super::loader::Loader;
use super::settings::QuerySettings;
use super::store::{Entry, Key, ResultStore};
use super::undeclared::Undeclared;
use crate::coherence::{Member, Watch, Watcher, is_outage};
use crate::context::Context;
use crate::manager::Manager;
use crate::support::{MemoryOptions, count, logged};

/// Cached query results, under keys that the caller makes. Clones are the same cache.
#[derive(Clone)]
pub struct QueryResults(Arc<Results>);

struct Results {
    store: Arc<ResultStore>,
    name: String,
    is_watched: bool,
    serve_stale_for: Option<Duration>,
    context: Arc<Context>,
    dependencies: Arc<Dependencies>,
    loader: Loader,
    /// The count of changes when outdated entries were last dropped.
    swept_at: AtomicU64,
    /// How many rounds of upkeep there have been since.
    unswept_rounds: AtomicUsize,
}

/// How many results a sweep may look at for each round of upkeep since the last. That bounds its
/// share of a processor, however many are held.
const SWEPT_PER_ROUND: usize = 1000;

impl QueryResults {
    /// An empty cache that hears of the writes of the manager's tables.
    pub fn new(manager: &Manager, settings: QuerySettings) -> Result<Self> {
        let QuerySettings { name, budget, time_to_live, max_staleness, serve_stale_for } = settings;
        let context = manager.context();
        context.process().check()?;
        max_staleness.map(|bound| context.follower().check(bound)).transpose()?;
        if serve_stale_for.is_some() && max_staleness.is_none() {
            let message = "serve_stale_for applies only to a watched query cache: call watch";
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        let (budget, max_staleness) = if context.holds_nothing() {
            (Budget::bytes(0), None)
        } else {
            (budget, max_staleness)
        };
        let options = MemoryOptions { time_to_live, ..MemoryOptions::default() };
        let store = ResultStore::new(&budget, options, context.clock());
        let (is_watched, expires) = (max_staleness.is_some(), time_to_live.is_some());
        let dependencies = Arc::new(Dependencies::new(context.clone(), max_staleness, expires));
        let results = Arc::new(Results {
            loader: Loader::new(context, &store, &dependencies, is_watched, expires),
            store,
            name,
            is_watched,
            serve_stale_for,
            context: context.clone(),
            dependencies,
            swept_at: AtomicU64::new(0),
            unswept_rounds: AtomicUsize::new(0),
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
        self.get_or_run(key, &Undeclared(query))
    }

    /// [`QueryResults::get_or_load`] for a query that can tell more of what it reads.
    #[doc(hidden)]
    pub fn get_or_run<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: String,
        query: &dyn QuerySource<T>,
    ) -> Result<Arc<[T]>> {
        let (results, key) = (&*self.0, (TypeId::of::<T>(), key));
        let run = || {
            let entry =
                results.store.get(&key).inspect(|_| results.store.meter().add_reads(true, 1));
            let rows = entry.map_or_else(|| results.get_slowly(&key, query), Ok)?.rows();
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

    /// Runs a query, and says what its result depends on.
    #[doc(hidden)]
    pub fn explain<T>(&self, key: &str, query: &dyn QuerySource<T>) -> Result<Explanation> {
        self.0.context.process().check()?;
        self.0.loader.learn(key, query).map(|learnt| Explanation::of(&learnt.plan, key))
    }

    /// Drops every result.
    pub fn clear(&self) {
        log::debug!("{:?}: clear()", self.0.name);
        self.0.store.clear();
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
    /// Answers when no result is known to be current.
    fn get_slowly<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        query: &dyn QuerySource<T>,
    ) -> Result<Arc<Entry>> {
        self.context.process().check()?;
        let held = self.store.get_unconfirmed(key);
        let held = held.filter(|entry| self.is_spared(entry) || self.stands_in(entry, true));
        self.store.meter().add_reads(held.is_some(), 1);
        let outcome = held.map_or_else(|| self.loader.load_once(key, query), Ok);
        self.store.enforce_budget(&self.name);
        outcome.or_else(|error| {
            let held = self.store.get_unconfirmed(key).filter(|_| is_outage(&error));
            held.filter(|entry| self.stands_in(entry, false)).ok_or(error)
        })
    }

    /// Whether the log shows that the writes of this process have left a result as it was.
    fn is_spared(&self, entry: &Entry) -> bool {
        let is_followed = |table: &Dependency| {
            table.watch().is_current() && table.watch().standing().problem.is_none()
        };
        if !entry.tables().all(|table| table.watch().catch_up() && is_followed(table)) {
            return false;
        }
        // A write that comes after this call began need not show.
        if entry.awaits_poll() {
            self.dependencies.poll();
        }
        entry.tables().all(is_followed) && self.store.is_unchanged(entry)
    }

    /// Whether a result may be served while the database is away. Once the follower has found it
    /// gone, readers need not each wait to find out.
    fn stands_in(&self, entry: &Entry, only_if_known_away: bool) -> bool {
        let Some(limit) = self.serve_stale_for else { return false };
        let watches = || entry.tables().map(Dependency::watch);
        // Without a cursor, changes went unrecorded: that is no outage, and has no end.
        let is_recent = |watch: &Watch| {
            watch.is_live() || (watch.lag() <= Some(limit) && watch.standing().cursor.is_some())
        };
        let is_away = |watch: &Watch| watch.standing().problem.as_ref().is_some_and(is_outage);
        watches().all(|watch| is_recent(watch) && watch.poll_due() == 0)
            && (!only_if_known_away || watches().any(is_away))
            && !entry.awaits_poll()
            && self.store.is_unchanged(entry)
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
            self.loader.doubt();
        }
        self.store.forget_plans();
        self.store.clear();
    }

    fn upkeep(&self) {
        self.store.drop_expired();
        if self.unswept_rounds.fetch_add(1, SeqCst) < self.store.len() / SWEPT_PER_ROUND {
            return;
        }
        self.unswept_rounds.store(0, SeqCst);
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
