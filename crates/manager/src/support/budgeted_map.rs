//! Values that can be made again, in a tier that keeps to a budget.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use daytank_memory_cache::{Account, Adaptive, Budget, NewEntry, Shed, Tier};
use daytank_model::{Clock, Result, TableStats};
use parking_lot::Mutex;

use super::memory::MemoryOptions;
use super::meter::{Meter, Total};

pub(crate) struct BudgetedMap<K, V, X = ()> {
    entries: Tier<K, V>,
    account: Account,
    meter: Meter,
    /// Also held while the entries change and their weight is reported.
    extras: Mutex<X>,
}

/// What else a map's owner has on the same budget. It is evicted once no entry is left.
pub(crate) trait Extras: Send + 'static {
    fn weight(&self) -> u64;
    /// Says whether that freed anything.
    fn shed(&mut self) -> bool;
}

impl Extras for () {
    fn weight(&self) -> u64 {
        0
    }

    fn shed(&mut self) -> bool {
        false
    }
}

impl<K, V, X: Extras> BudgetedMap<K, V, X>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub(crate) fn new(
        budget: &Budget,
        options: MemoryOptions,
        clock: &Clock,
        extras: X,
    ) -> Arc<Self> {
        let options = MemoryOptions { budget: Some(budget.clone()), ..options };
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            entries: options.into_tier::<Adaptive, _, _>(clock),
            account: budget.join(me.clone()),
            meter: Meter::default(),
            extras: Mutex::new(extras),
        })
    }

    /// For reads, which take no lock.
    #[inline]
    pub(crate) fn entries(&self) -> &Tier<K, V> {
        &self.entries
    }

    #[inline]
    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    pub(crate) fn budget(&self) -> &Budget {
        self.account.budget()
    }

    pub(crate) fn stats(&self, name: &str) -> TableStats {
        let mut stats = self.meter.read(name);
        (stats.rows_held, stats.budget_used) =
            (self.entries.len() as u64, Some(self.account.used()));
        stats
    }

    /// Replaces the value under `key`, or only removes it if the new one could never fit. `bytes`
    /// leaves out the tier's own bookkeeping.
    pub(crate) fn insert(&self, key: K, value: V, bytes: usize) {
        let overhead = Tier::<K, V>::ENTRY_OVERHEAD + self.entries.custom_overhead();
        let weight = self.account.cost(bytes.saturating_add(overhead));
        self.change(|entries, _| match weight <= self.budget().limit() {
            true => entries.insert(NewEntry::new(key, value, weight)),
            false => entries.remove(&key),
        });
    }

    pub(crate) fn clear(&self) {
        self.change(|entries, _| entries.clear());
    }

    /// Makes a change, and tells the budget. What comes out is dropped by the caller, outside the lock.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&Tier<K, V>, &mut X) -> T) -> T {
        let mut extras = self.extras.lock();
        let outcome = change(&self.entries, &mut extras);
        self.account.set_used(self.entries.weight() + extras.weight());
        outcome
    }

    /// Brings the budget back within its limit. The caller holds no lock, and keeps nobody waiting.
    pub(crate) fn enforce_budget(&self, name: &str) {
        let given_up = self.entries.must_evict().then(|| self.shed(0)).transpose();
        if let Err(error) = given_up.and(self.account.enforce()) {
            log::error!(
                "{name:?}: a cache that shares its budget cannot shrink: {}",
                error.chain()
            );
        }
    }

    /// Gives back the memory of what has expired.
    pub(crate) fn upkeep(&self) {
        self.entries.begin_round(self.meter.hits());
        self.entries.maintain();
        if self.entries.has_expired() {
            let expired = self.change(|entries, _| entries.take_expired());
            self.meter.add(Total::Evictions, expired.len());
        }
    }
}

impl<K, V, X: Extras> Shed for BudgetedMap<K, V, X>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn shed(&self, amount: u64) -> Result<bool> {
        let evicted: Vec<_> = self.change(|entries, _| {
            let target = entries.weight().saturating_sub(amount);
            let is_due = || entries.must_evict() || entries.weight() > target;
            std::iter::from_fn(|| is_due().then(|| entries.evict())?).collect()
        });
        self.meter.add(Total::Evictions, evicted.len());
        Ok(!evicted.is_empty() || self.change(|_, extras| extras.shed()))
    }
}
