//! The results in memory.

use std::any::{Any, TypeId};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use daytank_memory_cache::{Account, Adaptive, Budget, NewEntry, Shed, Tier};
use daytank_model::{Clock, HeapSize, Result, TableStats};
use parking_lot::Mutex;

use super::dependency::Dependency;
use crate::coherence::Watcher;
use crate::support::{MemoryOptions, Meter, Total};

/// The type of a result's rows, and the caller's key.
pub(super) type Key = (TypeId, String);

type Entries = Tier<Key, Arc<Entry>>;

pub(super) struct ResultStore {
    entries: Entries,
    account: Account,
    meter: Meter,
    clears: AtomicU64,
    /// Held while the entries change and their weight is reported.
    writing: Mutex<()>,
}

/// One result, and what it depends on.
pub(super) struct Entry {
    /// An `Arc<[T]>`.
    rows: Box<dyn Any + Send + Sync>,
    tables: Vec<Arc<Dependency>>,
    ticket: u64,
    /// The count of clears when its query began, or `None` if it was never fit to keep.
    clears: Option<u64>,
}

impl ResultStore {
    pub(super) fn new(budget: &Budget, options: MemoryOptions, clock: &Clock) -> Arc<Self> {
        let options = MemoryOptions { budget: Some(budget.clone()), ..options };
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            entries: options.into_tier::<Adaptive, _, _>(clock),
            account: budget.join(me.clone()),
            meter: Meter::default(),
            clears: AtomicU64::new(0),
            writing: Mutex::default(),
        })
    }

    pub(super) fn meter(&self) -> &Meter {
        &self.meter
    }

    pub(super) fn account(&self) -> &Account {
        &self.account
    }

    pub(super) fn stats(&self, name: &str) -> TableStats {
        let mut stats = self.meter.read(name);
        (stats.rows_held, stats.budget_used) =
            (self.entries.len() as u64, Some(self.account.used()));
        stats
    }

    /// The result under `key`, if it is current.
    #[inline]
    pub(super) fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        self.entries.get(key).filter(|entry| self.is_current(entry))
    }

    pub(super) fn is_current(&self, entry: &Entry) -> bool {
        entry.tables.iter().all(|table| table.watch().is_live()) && self.is_unchanged(entry)
    }

    pub(super) fn clears(&self) -> u64 {
        self.clears.load(SeqCst)
    }

    /// Makes the entry of a query that began at `ticket`, and keeps it unless it is outdated already.
    pub(super) fn insert<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        mut rows: Vec<T>,
        tables: Vec<Arc<Dependency>>,
        (ticket, clears): (u64, Option<u64>),
    ) -> Arc<Entry> {
        rows.shrink_to_fit();
        let fixed = Entries::ENTRY_OVERHEAD + size_of::<Entry>() + 128;
        let weight = self.account.cost(fixed + 2 * key.1.heap_size() + rows.heap_size());
        let entry =
            Arc::new(Entry { rows: Box::new(Arc::<[T]>::from(rows)), tables, ticket, clears });
        if self.is_unchanged(&entry) && weight <= self.account.budget().limit() {
            self.change(|entries| {
                entries.insert(NewEntry::new(key.clone(), entry.clone(), weight))
            });
        }
        entry
    }

    pub(super) fn clear(&self) {
        self.clears.fetch_add(1, SeqCst);
        self.change(|entries| entries.clear());
    }

    pub(super) fn drop_expired(&self) {
        self.entries.begin_round(self.meter.hits());
        if self.entries.has_expired() {
            self.meter.add(Total::Evictions, self.change(|entries| entries.take_expired()).len());
        }
    }

    /// Reads refuse an outdated result at once. This gives its memory back.
    pub(super) fn drop_outdated(&self) {
        let mut outdated = Vec::new();
        self.entries.for_each(|key, entry| {
            outdated.extend((!self.is_unchanged(entry)).then(|| key.clone()))
        });
        for key in outdated {
            self.change(|entries| {
                let entry = entries.peek(&key).filter(|entry| !self.is_unchanged(entry));
                entry.and_then(|_| entries.remove(&key))
            });
        }
    }

    fn is_unchanged(&self, entry: &Entry) -> bool {
        entry.clears == Some(self.clears())
            && entry.tables.iter().all(|table| table.group().unchanged_since(entry.ticket))
    }

    /// Changes the entries. What comes out is dropped by the caller, outside the lock.
    fn change<T>(&self, change: impl FnOnce(&Entries) -> T) -> T {
        let _writing = self.writing.lock();
        let outcome = change(&self.entries);
        self.account.set_used(self.entries.weight());
        outcome
    }
}

impl Entry {
    pub(super) fn rows<T: 'static>(&self) -> Option<Arc<[T]>> {
        self.rows.downcast_ref().cloned()
    }
}

impl Shed for ResultStore {
    fn shed(&self, amount: u64) -> Result<bool> {
        let evicted: Vec<_> = self.change(|entries| {
            let target = entries.weight().saturating_sub(amount);
            std::iter::from_fn(|| (entries.weight() > target).then(|| entries.evict())?).collect()
        });
        self.meter.add(Total::Evictions, evicted.len());
        Ok(!evicted.is_empty())
    }
}
