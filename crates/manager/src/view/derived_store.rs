//! The derived values in memory.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use daytank_memory_cache::{Account, Adaptive, Budget, NewEntry, Shed, Tier};
use daytank_model::{Clock, Result, TableStats, key_heap_size};
use parking_lot::Mutex;

use super::reads::Read;
use crate::coherence::{Member, Publication};
use crate::support::{MemoryOptions, Meter, Total};

/// What a derived value can be asked for by.
pub(super) trait Argument: Hash + Eq + Clone + Send + Sync + 'static {}

impl<A: Hash + Eq + Clone + Send + Sync + 'static> Argument for A {}

pub(super) struct DerivedStore<A, V> {
    name: String,
    entries: Tier<A, Arc<Entry<V>>>,
    account: Account,
    meter: Meter,
    /// Held while the entries change and their weight is reported.
    writing: Mutex<()>,
}

/// One value, and what it was computed from.
pub(super) struct Entry<V> {
    value: Arc<V>,
    reads: Box<[Read]>,
    /// The latest publication in which it is known to be right.
    checked: AtomicU64,
}

impl<V> Entry<V> {
    pub(super) fn new(value: V, reads: Box<[Read]>, moment: &Publication) -> Self {
        Self { value: Arc::new(value), reads, checked: AtomicU64::new(moment.number()) }
    }

    pub(super) fn value(&self) -> &Arc<V> {
        &self.value
    }

    pub(super) fn reads(&self) -> &[Read] {
        &self.reads
    }

    /// Whether it is known to be right at this moment or a later one.
    #[inline]
    pub(super) fn is_checked_since(&self, moment: &Publication) -> bool {
        self.checked.load(SeqCst) >= moment.number()
    }

    /// Whether it is right at this very moment. Changes cost it nothing until it is asked for.
    pub(super) fn is_right_in(&self, moment: &Publication) -> bool {
        let is_right = self.checked.load(SeqCst) == moment.number()
            || self.reads.iter().all(|read| read.is_same_in(moment));
        is_right.then(|| self.checked.fetch_max(moment.number(), SeqCst)).is_some()
    }
}

impl<A: Argument, V: Send + Sync + 'static> DerivedStore<A, V> {
    pub(super) fn new(
        name: String,
        budget: &Budget,
        options: MemoryOptions,
        clock: &Clock,
    ) -> Arc<Self> {
        let options = MemoryOptions { budget: Some(budget.clone()), ..options };
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            name,
            entries: options.into_tier::<Adaptive, _, _>(clock),
            account: budget.join(me.clone()),
            meter: Meter::default(),
            writing: Mutex::default(),
        })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub(super) fn meter(&self) -> &Meter {
        &self.meter
    }

    #[inline]
    pub(super) fn get<Q: Hash + Eq + ?Sized>(&self, argument: &Q) -> Option<Arc<Entry<V>>>
    where
        A: Borrow<Q>,
    {
        self.entries.get(argument)
    }

    /// Keeps an entry whose value has `heap_bytes` besides its own size, if it fits.
    pub(super) fn insert(&self, argument: A, entry: Arc<Entry<V>>, heap_bytes: usize) {
        let fixed = Tier::<A, Arc<Entry<V>>>::ENTRY_OVERHEAD + size_of::<(Entry<V>, V)>() + 64;
        let reads: usize = entry.reads.iter().map(Read::bytes).sum();
        let bytes = fixed + self.entries.custom_overhead() + 2 * key_heap_size(&argument) + reads;
        let weight = self.account.cost(bytes.saturating_add(heap_bytes));
        self.change(|entries| match weight <= self.account.budget().limit() {
            true => entries.insert(NewEntry::new(argument, entry, weight)),
            false => entries.remove(&argument),
        });
    }

    /// The caller holds no lock, and keeps nobody waiting.
    pub(super) fn enforce_budget(&self) {
        if let Err(error) =
            self.entries.must_evict().then(|| self.shed(0)).transpose().and(self.account.enforce())
        {
            log::error!(
                "{:?}: a cache that shares its budget cannot shrink: {}",
                self.name,
                error.chain()
            );
        }
    }

    /// What comes out is dropped by the caller, outside the lock.
    fn change<T>(&self, change: impl FnOnce(&Tier<A, Arc<Entry<V>>>) -> T) -> T {
        let _writing = self.writing.lock();
        let outcome = change(&self.entries);
        self.account.set_used(self.entries.weight());
        outcome
    }
}

impl<A: Argument, V: Send + Sync + 'static> Shed for DerivedStore<A, V> {
    fn shed(&self, amount: u64) -> Result<bool> {
        let evicted: Vec<_> = self.change(|entries| {
            let target = entries.weight().saturating_sub(amount);
            let is_due = || entries.must_evict() || entries.weight() > target;
            std::iter::from_fn(|| is_due().then(|| entries.evict())?).collect()
        });
        self.meter.add(Total::Evictions, evicted.len());
        Ok(!evicted.is_empty())
    }
}

impl<A: Argument, V: Send + Sync + 'static> Member for DerivedStore<A, V> {
    fn stats(&self) -> TableStats {
        let mut stats = self.meter.read(&self.name);
        (stats.rows_held, stats.budget_used) =
            (self.entries.len() as u64, Some(self.account.used()));
        stats
    }

    fn is_watched(&self) -> bool {
        true
    }

    fn forget(&self, _doubted: bool) {
        self.change(|entries| entries.clear());
    }

    fn upkeep(&self) {
        self.entries.begin_round(self.meter.hits());
        self.entries.maintain();
        if self.entries.has_expired() {
            self.meter.add(Total::Evictions, self.change(|entries| entries.take_expired()).len());
        }
    }
}
