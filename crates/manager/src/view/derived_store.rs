//! The derived values in memory.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use daytank_memory_cache::Budget;
use daytank_model::{Clock, TableStats, key_heap_size};

use super::reads::Read;
use crate::coherence::{Member, Publication};
use crate::support::{BudgetedMap, MemoryOptions, Meter};

/// What a derived value can be asked for by.
pub(super) trait Argument: Hash + Eq + Clone + Send + Sync + 'static {}

impl<A: Hash + Eq + Clone + Send + Sync + 'static> Argument for A {}

pub(super) struct DerivedStore<A, V> {
    name: String,
    map: Arc<BudgetedMap<A, Arc<Entry<V>>>>,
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
        Arc::new(Self { name, map: BudgetedMap::new(budget, options, clock, ()) })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub(super) fn meter(&self) -> &Meter {
        self.map.meter()
    }

    #[inline]
    pub(super) fn get<Q: Hash + Eq + ?Sized>(&self, argument: &Q) -> Option<Arc<Entry<V>>>
    where
        A: Borrow<Q>,
    {
        self.map.entries().get(argument)
    }

    /// Keeps an entry whose value has `heap_bytes` besides its own size, if it fits.
    pub(super) fn insert(&self, argument: A, entry: Arc<Entry<V>>, heap_bytes: usize) {
        let reads: usize = entry.reads.iter().map(Read::bytes).sum();
        let bytes = size_of::<(Entry<V>, V)>() + 64 + 2 * key_heap_size(&argument) + reads;
        self.map.insert(argument, entry, bytes.saturating_add(heap_bytes));
    }

    /// The caller holds no lock, and keeps nobody waiting.
    pub(super) fn enforce_budget(&self) {
        self.map.enforce_budget(&self.name);
    }
}

impl<A: Argument, V: Send + Sync + 'static> Member for DerivedStore<A, V> {
    fn stats(&self) -> TableStats {
        self.map.stats(&self.name)
    }

    fn is_watched(&self) -> bool {
        true
    }

    fn forget(&self, _doubted: bool) {
        self.map.clear();
    }

    fn upkeep(&self) {
        self.map.upkeep();
    }
}
