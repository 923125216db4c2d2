//! The results in memory, and the plans of their statements.

use std::any::{Any, TypeId};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use daytank_memory_cache::{Account, Adaptive, Budget, NewEntry, Shed, Tier, Unit};
use daytank_model::{Clock, HeapSize, Result, TableStats};
use parking_lot::Mutex;

use super::dependency::Dependency;
use super::need::Need;
use super::plans::{Plan, Plans};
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
    /// Also held while the entries change and their weight is reported.
    plans: Mutex<Plans>,
}

/// One result, and what it depends on.
pub(super) struct Entry {
    /// An `Arc<[T]>`.
    rows: Box<dyn Any + Send + Sync>,
    needs: Box<[Need]>,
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
            plans: Mutex::new(Plans::new()),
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

    /// The result under `key`, unless a change is known to have outdated it.
    pub(super) fn get_unconfirmed(&self, key: &Key) -> Option<Arc<Entry>> {
        self.entries.get(key).filter(|entry| self.is_unchanged(entry))
    }

    /// Changes are checked last, since a poll sets their stamps before all else.
    #[inline]
    pub(super) fn is_current(&self, entry: &Entry) -> bool {
        entry.tables().all(|table| table.watch().is_live())
            && !entry.awaits_poll()
            && self.is_unchanged(entry)
    }

    #[inline]
    pub(super) fn is_unchanged(&self, entry: &Entry) -> bool {
        entry.clears == Some(self.clears())
            && entry.needs.iter().all(|need| need.unchanged_since(entry.ticket))
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn plan(&self, statement: &str) -> Option<Arc<Plan>> {
        self.plans.lock().get(statement)
    }

    /// Plans take a quarter of a budget of bytes at most.
    pub(super) fn keep_plan(&self, statement: &str, plan: Arc<Plan>) {
        let budget = self.account.budget();
        let weight = if budget.unit() == Unit::Bytes { statement.len() + plan.size() } else { 0 };
        self.change(|_, plans| plans.insert(statement, plan, weight as u64, budget.limit() / 4));
    }

    pub(super) fn forget_plan(&self, statement: &str) {
        self.change(|_, plans| plans.remove(statement));
    }

    pub(super) fn forget_plans(&self) {
        self.change(|_, plans| *plans = Plans::new());
    }

    pub(super) fn clears(&self) -> u64 {
        self.clears.load(SeqCst)
    }

    /// Makes the entry of a query that began at `ticket`, and keeps it unless it is outdated already.
    pub(super) fn insert<T: HeapSize + Send + Sync + 'static>(
        &self,
        key: &Key,
        mut rows: Vec<T>,
        needs: Box<[Need]>,
        (ticket, clears): (u64, Option<u64>),
    ) -> Arc<Entry> {
        rows.shrink_to_fit();
        let fixed = Entries::ENTRY_OVERHEAD + size_of::<Entry>() + 128;
        let fixed = fixed + needs.iter().map(Need::size).sum::<usize>();
        let weight = self.account.cost(fixed + 2 * key.1.heap_size() + rows.heap_size());
        let entry =
            Arc::new(Entry { rows: Box::new(Arc::<[T]>::from(rows)), needs, ticket, clears });
        if self.is_unchanged(&entry) && weight <= self.account.budget().limit() {
            self.change(|entries, _| {
                entries.insert(NewEntry::new(key.clone(), entry.clone(), weight))
            });
        }
        entry
    }

    pub(super) fn clear(&self) {
        self.clears.fetch_add(1, SeqCst);
        self.change(|entries, _| entries.clear());
    }

    pub(super) fn drop_expired(&self) {
        self.entries.begin_round(self.meter.hits());
        if self.entries.has_expired() {
            self.meter
                .add(Total::Evictions, self.change(|entries, _| entries.take_expired()).len());
        }
    }

    /// Reads refuse an outdated result at once. This gives its memory back.
    pub(super) fn drop_outdated(&self) {
        let mut outdated = Vec::new();
        self.entries.for_each(|key, entry| {
            outdated.extend((!self.is_unchanged(entry)).then(|| key.clone()))
        });
        for key in outdated {
            self.change(|entries, _| {
                let entry = entries.peek(&key).filter(|entry| !self.is_unchanged(entry));
                entry.and_then(|_| entries.remove(&key))
            });
        }
    }

    /// Changes the entries or the plans. What comes out is dropped by the caller, outside the lock.
    fn change<T>(&self, change: impl FnOnce(&Entries, &mut Plans) -> T) -> T {
        let mut plans = self.plans.lock();
        let outcome = change(&self.entries, &mut plans);
        self.account.set_used(self.entries.weight() + plans.weight());
        outcome
    }
}

impl Entry {
    pub(super) fn rows<T: 'static>(&self) -> Option<Arc<[T]>> {
        self.rows.downcast_ref().cloned()
    }

    #[inline]
    pub(super) fn tables(&self) -> impl Iterator<Item = &Dependency> {
        self.needs.iter().map(Need::table)
    }

    /// Whether only a poll can tell if a write of this process has outdated it.
    #[inline]
    pub(super) fn awaits_poll(&self) -> bool {
        self.needs.iter().any(|need| need.awaits_poll(self.ticket))
    }
}

impl Shed for ResultStore {
    fn shed(&self, amount: u64) -> Result<bool> {
        let evicted: Vec<_> = self.change(|entries, _| {
            let target = entries.weight().saturating_sub(amount);
            std::iter::from_fn(|| (entries.weight() > target).then(|| entries.evict())?).collect()
        });
        self.meter.add(Total::Evictions, evicted.len());
        Ok(!evicted.is_empty() || self.change(|_, plans| plans.weight() > 0 && plans.evict()))
    }
}
