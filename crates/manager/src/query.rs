//! Caches the results of whole queries, until a table that they read changes.
//!
//! Which tables those are is known only once a query has run. So its ticket is a count of changes to
//! any table, and each table remembers the count at its own last change.

mod dependency;
mod upkeep;

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_memory_cache::{Account, Adaptive, Budget, NewEntry, Tier, TierSettings, janitor};
use daytank_model::{Error, ErrorKind, HeapSize, Moment, Result, StatementKind, TableStats};
use parking_lot::Mutex;

use self::dependency::Dependency;
use crate::call_log::logged;
use crate::coherence::{DEFAULT_MAX_STALENESS, Member};
use crate::flight::{Flight, flight};
use crate::manager::{Manager, Shared};
use crate::meter::Meter;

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

/// The type of a result's rows, and the caller's key.
type Key = (TypeId, String);

struct Results {
    entries: Tier<Key, Arc<Entry>>,
    account: Account,
    meter: Meter,
    settings: QuerySettings,
    shared: Arc<Shared>,
    clears: AtomicU64,
    /// Until when a commit of unknown outcome, to any table, may still land.
    doubted_until: Mutex<Moment>,
    tables: Mutex<HashMap<String, Arc<Dependency>>>,
    flights: Mutex<Flights>,
    /// Held while the entries change and their weight is reported.
    writing: Mutex<()>,
    /// The count of changes when outdated entries were last dropped.
    swept_at: AtomicU64,
}

#[derive(Default)]
struct Flights {
    begun: u64,
    open: HashMap<Key, (u64, Flight<Arc<Entry>>)>,
}

struct Entry {
    /// An `Arc<[T]>`.
    rows: Box<dyn Any + Send + Sync>,
    tables: Vec<Arc<Dependency>>,
    ticket: u64,
    /// The count of clears when its query began, or `None` if it was never fit to keep.
    clears: Option<u64>,
}

/// Takes a query off the list of flights, even if it panics.
struct Claim<'a>(&'a Results, &'a Key);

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
        let shared = manager.0.clone();
        settings.max_staleness.map(|bound| shared.follower.check(bound)).transpose()?;
        let mut tier = TierSettings::default();
        tier.policy = Some(Box::new(Adaptive::default()));
        (tier.time_to_live, tier.clock) = (settings.time_to_live, shared.clock.clone());
        let results = Arc::new_cyclic(|me: &Weak<Results>| Results {
            entries: Tier::new(tier),
            account: settings.budget.join(me.clone()),
            meter: Meter::default(),
            settings,
            shared,
            clears: AtomicU64::new(0),
            doubted_until: Mutex::default(),
            tables: Mutex::default(),
            flights: Mutex::default(),
            writing: Mutex::default(),
            swept_at: AtomicU64::new(0),
        });
        let me = Arc::downgrade(&results);
        results.shared.registry.add(me.clone(), None);
        janitor::register(me).map(|()| Self(results))
    }

    /// The result under `key`, or else the one that `query` gives. That also returns the identity of
    /// each table that it read, which must be a topic of the change feed too.
    pub fn get_or_load<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: String,
        query: impl Fn() -> Result<(Vec<T>, Vec<String>)>,
    ) -> Result<Arc<[T]>> {
        let (results, key) = (&*self.0, (TypeId::of::<T>(), key));
        let arguments = || describe(&key);
        let outcome = |rows: &Arc<[T]>| format!("{} rows", rows.len());
        logged(&results.settings.name, "load", arguments, outcome, || {
            let entry = results.entries.get(&key).filter(|entry| results.is_current(entry));
            if entry.is_some() { &results.meter.hits } else { &results.meter.misses }.add(1);
            let entry = entry.map_or_else(|| results.load_once(&key, query), Ok)?;
            let rows = entry.rows.downcast_ref().cloned();
            rows.ok_or_else(|| Error::new(ErrorKind::Encoding, "a cached result has another type"))
        })
    }

    /// The result under `key`, if it is held and current. This never blocks, and counts no miss.
    #[doc(hidden)]
    pub fn get_at_once<T: 'static>(&self, key: String) -> Option<Arc<[T]>> {
        let (results, key) = (&*self.0, (TypeId::of::<T>(), key));
        let entry = results.entries.get(&key).filter(|entry| results.is_current(entry))?;
        let rows: &Arc<[T]> = entry.rows.downcast_ref()?;
        results.meter.hits.add(1);
        let outcome = |rows: &Arc<[T]>| format!("{} rows", rows.len());
        logged(&results.settings.name, "load", || describe(&key), outcome, || Ok(rows.clone())).ok()
    }

    /// Drops every result.
    pub fn clear(&self) {
        log::debug!("{:?}: clear()", self.0.settings.name);
        self.0.forget(false);
    }

    /// What the cache holds and has done. Its `rows_held` counts results.
    pub fn stats(&self) -> TableStats {
        self.0.stats()
    }

    /// Sets the counts back to zero.
    pub fn reset_stats(&self) {
        self.0.meter.reset();
    }
}

impl Results {
    fn is_current(&self, entry: &Entry) -> bool {
        entry.tables.iter().all(|table| table.lease.is_live()) && self.is_unchanged(entry)
    }

    fn is_unchanged(&self, entry: &Entry) -> bool {
        entry.clears == Some(self.clears.load(SeqCst))
            && entry.tables.iter().all(|table| table.group.unchanged_since(entry.ticket))
    }

    fn load_once<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        query: impl Fn() -> Result<(Vec<T>, Vec<String>)>,
    ) -> Result<Arc<Entry>> {
        let mut flights = self.flights.lock();
        let too_early = flights.begun;
        while let Some((number, other)) = flights.open.get(key).cloned() {
            drop(flights);
            // A query that began before this call did is good only if nothing has changed since.
            let entry = other.wait()?;
            if number > too_early || self.is_current(&entry) {
                return Ok(entry);
            }
            flights = self.flights.lock();
        }
        if let Some(entry) = self.entries.get(key).filter(|entry| self.is_current(entry)) {
            return Ok(entry);
        }
        let ((pilot, own_flight), number) = (flight(), flights.begun + 1);
        flights.begun = number;
        flights.open.insert(key.clone(), (number, own_flight));
        drop(flights);
        let claim = Claim(self, key);
        let outcome = self.load(key, query);
        drop(claim);
        pilot.land(outcome.clone());
        if let Err(error) = self.account.enforce() {
            log::error!("{:?}: its budget cannot be kept: {}", self.settings.name, error.chain());
        }
        outcome
    }

    fn load<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        query: impl Fn() -> Result<(Vec<T>, Vec<String>)>,
    ) -> Result<Arc<Entry>> {
        let (began, clears) = (self.shared.clock.now(), self.clears.load(SeqCst));
        let ticket = self.shared.registry.now();
        let (mut rows, names) = self.meter.timed(StatementKind::Query, &query)?;
        self.meter.totals.rows_loaded.add(rows.len());
        let (tables, starts_watching) = self.dependencies(&names)?;
        if starts_watching {
            // These rows are older than the new table's cursor.
            return self.load(key, query);
        }
        rows.shrink_to_fit();
        let fixed = Tier::<Key, Arc<Entry>>::ENTRY_OVERHEAD + size_of::<Entry>() + 128;
        let weight = self.account.cost(fixed + 2 * key.1.heap_size() + rows.heap_size());
        let doubted = began < *self.doubted_until.lock()
            || tables.iter().any(|table| table.group.is_doubted(began));
        let clears = (!doubted).then_some(clears);
        let entry =
            Arc::new(Entry { rows: Box::new(Arc::<[T]>::from(rows)), tables, ticket, clears });
        if self.is_unchanged(&entry) && weight <= self.account.budget().limit() {
            self.change(|entries| {
                entries.insert(NewEntry::new(key.clone(), entry.clone(), weight))
            });
        }
        Ok(entry)
    }

    /// Changes the entries. What comes out is dropped by the caller, outside the lock.
    fn change<T>(&self, change: impl FnOnce(&Tier<Key, Arc<Entry>>) -> T) -> T {
        let _writing = self.writing.lock();
        let outcome = change(&self.entries);
        self.account.set_used(self.entries.weight());
        outcome
    }
}

fn describe(key: &Key) -> String {
    format!("{} bytes of SQL and values", key.1.len())
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.flights.lock().open.remove(self.1);
    }
}

impl fmt::Debug for QueryResults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueryResults").field("name", &self.0.settings.name).finish_non_exhaustive()
    }
}
