//! The rows that a table holds, and their share of the budget.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_memory_cache::{Account, Adaptive, NewEntry, Shed, Tier, Unit};
use daytank_model::{Clock, Moment, Row, key_heap_size};

use super::key_set::slot_bytes;
use crate::support::MemoryOptions;
use crate::table::rows::Keyed;

/// Whether rows may push others out of a full cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admit {
    /// Yes, unless they would take more than half of it together.
    Evicting,
    /// No: these come from a bulk read, and would only flush the rows that are in use.
    IfRoom,
}

/// Rows on their way in, weighed beforehand because weighing can run user code.
pub(super) struct Batch<R: Row> {
    pub(super) rows: Keyed<R>,
    pub(super) weights: Vec<u64>,
    pub(super) admit: Admit,
}

/// Anybody may read it. It changes only under the row store's lock.
pub(super) struct HeldRows<R: Row> {
    tier: Tier<R::Key, Arc<R>>,
    account: Option<Account>,
    clock: Clock,
    /// How long absences and completeness last.
    knowledge_life: Option<Duration>,
    idles: bool,
}

impl<R: Row> HeldRows<R> {
    pub(super) fn new(options: MemoryOptions, clock: Clock, owner: Weak<dyn Shed>) -> Self {
        Self {
            account: options.budget.as_ref().map(|budget| budget.join(owner)),
            knowledge_life: options.time_to_live.into_iter().chain(options.time_to_idle).min(),
            idles: options.time_to_idle.is_some(),
            tier: options.into_tier::<Adaptive, _, _>(&clock),
            clock,
        }
    }

    pub(super) fn account(&self) -> Option<&Account> {
        self.account.as_ref()
    }

    pub(super) fn is_over_budget(&self) -> bool {
        self.account().is_some_and(|own| own.budget().used() > own.budget().limit())
    }

    pub(super) fn expires(&self) -> bool {
        self.knowledge_life.is_some()
    }

    pub(super) fn idles(&self) -> bool {
        self.idles
    }

    /// The time, for knowledge that can run out. It stands still where none does, which is cheaper.
    pub(super) fn now(&self) -> Moment {
        self.knowledge_life.map_or(Moment::default(), |_| self.clock.now())
    }

    /// When what is learned now runs out.
    pub(super) fn deadline(&self) -> Moment {
        self.knowledge_life.map_or(Moment::NEVER, |life| self.now().plus(life))
    }

    pub(super) fn weigh(&self, rows: Keyed<R>, admit: Admit) -> Batch<R> {
        let Some(account) = self.account() else {
            return Batch { rows, weights: Vec::new(), admit };
        };
        // The `Arc` adds its counts and the allocator's header, and an answer holds a pointer.
        let fixed = size_of::<R>()
            + 32
            + 8
            + self.tier.custom_overhead()
            + Tier::<R::Key, Arc<R>>::ENTRY_OVERHEAD
            + self.knowledge_life.map_or(0, |_| Tier::<R::Key, Arc<R>>::EXPIRY_OVERHEAD);
        let weigh = |(key, row): &(R::Key, Arc<R>)| match account.budget().unit() {
            Unit::Bytes => (fixed + 2 * key_heap_size(key)).saturating_add(row.heap_size()) as u64,
            _ => 1,
        };
        let weights: Vec<_> = rows.iter().map(weigh).collect();
        let total = weights.iter().fold(0u64, |sum, &weight| sum.saturating_add(weight));
        let allowed = account.budget().limit() / if rows.len() > 1 { 2 } else { 1 };
        let admit = if total <= allowed { admit } else { Admit::IfRoom };
        Batch { rows, weights, admit }
    }

    /// What it costs to put a key in the lists of its index values.
    pub(super) fn listing_cost(&self, key: &R::Key) -> u64 {
        let in_bytes = self.account().is_some_and(|own| own.budget().unit() == Unit::Bytes);
        if in_bytes { (R::INDEXES * slot_bytes(key)) as u64 } else { 0 }
    }

    /// The row, unless it has expired. This counts as a use of it.
    #[inline(always)]
    pub(super) fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Arc<R>>
    where
        R::Key: Borrow<Q>,
    {
        self.tier.get(key)
    }

    /// The row, expired or not. This is no use of it.
    pub(super) fn peek(&self, key: &R::Key) -> Option<Arc<R>> {
        self.tier.peek(key)
    }

    pub(super) fn peek_batch(&self, batch: &Batch<R>, at: Range<usize>) -> Vec<Option<Arc<R>>> {
        self.tier.peek_many(batch.rows[at].iter().map(|(key, _)| key))
    }

    pub(super) fn for_each(&self, visit: impl FnMut(&R::Key, &Arc<R>)) {
        self.tier.for_each(visit);
    }

    pub(super) fn to_vec(&self) -> Keyed<R> {
        let mut rows = Vec::with_capacity(self.len());
        self.for_each(|key, row| rows.push((key.clone(), row.clone())));
        rows
    }

    /// The keys, most valued first.
    pub(super) fn ranking(&self) -> Vec<R::Key> {
        self.tier.ranking()
    }

    pub(super) fn len(&self) -> usize {
        self.tier.len()
    }

    pub(super) fn weight(&self) -> u64 {
        self.tier.weight()
    }

    pub(super) fn reserve(&self, rows: usize) {
        self.tier.reserve(rows);
    }

    /// Adds the rows at these positions of a batch, none of which is held.
    pub(super) fn insert(&self, batch: &Batch<R>, positions: &[usize]) -> Vec<Arc<R>> {
        let entry = |&at: &usize| {
            let ((key, row), weight) = (batch.rows[at].clone(), batch.weights.get(at));
            NewEntry::new(key, row, weight.copied().unwrap_or(0))
        };
        match positions {
            [only] => Vec::from_iter(self.tier.insert(entry(only))),
            several => self.tier.insert_many(several.iter().map(entry)),
        }
    }

    pub(super) fn remove(&self, key: &R::Key) -> Option<Arc<R>> {
        self.tier.remove(key)
    }

    pub(super) fn evict(&self) -> Option<(R::Key, Arc<R>)> {
        self.tier.evict()
    }

    /// Whether the next row to be evicted is one that a user's tier has given up.
    pub(super) fn must_evict(&self) -> bool {
        self.tier.must_evict()
    }

    pub(super) fn has_expired(&self) -> bool {
        self.tier.has_expired()
    }

    pub(super) fn take_expired(&self) -> Keyed<R> {
        self.tier.take_expired()
    }

    pub(super) fn clear(&self) -> Vec<Arc<R>> {
        self.tier.clear()
    }

    /// Lets the tier do its upkeep, and tells it how busy the table has been.
    pub(super) fn maintain(&self, hits: u64) {
        self.tier.begin_round(hits);
        self.tier.maintain();
    }
}
