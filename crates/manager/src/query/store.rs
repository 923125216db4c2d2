//! The results in memory, and the plans of their statements.

use std::any::{Any, TypeId};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use daytank_memory_cache::{Budget, Unit};
use daytank_model::{Clock, HeapSize, TableStats};

use super::dependency::Dependency;
use super::need::Need;
use super::plans::{Plan, Plans};
use crate::coherence::Watcher;
use crate::support::{BudgetedMap, MemoryOptions, Meter};

/// The type of a result's rows, and the caller's key.
pub(super) type Key = (TypeId, String);

pub(super) struct ResultStore {
    map: Arc<BudgetedMap<Key, Arc<Entry>, Plans>>,
    clears: AtomicU64,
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
        let map = BudgetedMap::new(budget, options, clock, Plans::new());
        Arc::new(Self { map, clears: AtomicU64::new(0) })
    }

    pub(super) fn meter(&self) -> &Meter {
        self.map.meter()
    }

    pub(super) fn enforce_budget(&self, name: &str) {
        self.map.enforce_budget(name);
    }

    pub(super) fn stats(&self, name: &str) -> TableStats {
        self.map.stats(name)
    }

    /// The result under `key`, if it is current.
    #[inline]
    pub(super) fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        self.map.entries().get(key).filter(|entry| self.is_current(entry))
    }

    /// The result under `key`, unless a change is known to have outdated it.
    pub(super) fn get_unconfirmed(&self, key: &Key) -> Option<Arc<Entry>> {
        self.map.entries().get(key).filter(|entry| self.is_unchanged(entry))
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
        self.map.entries().len()
    }

    pub(super) fn plan(&self, statement: &str) -> Option<Arc<Plan>> {
        self.map.change(|_, plans| plans.get(statement))
    }

    /// Plans take a quarter of a budget of bytes at most.
    pub(super) fn keep_plan(&self, statement: &str, plan: Arc<Plan>) {
        let budget = self.map.budget();
        let weight = if budget.unit() == Unit::Bytes { statement.len() + plan.size() } else { 0 };
        self.map
            .change(|_, plans| plans.insert(statement, plan, weight as u64, budget.limit() / 4));
    }

    pub(super) fn forget_plan(&self, statement: &str) {
        self.map.change(|_, plans| plans.remove(statement));
    }

    pub(super) fn forget_plans(&self) {
        self.map.change(|_, plans| *plans = Plans::new());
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
        let fixed = size_of::<Entry>() + 128 + needs.iter().map(Need::size).sum::<usize>();
        let bytes = fixed + 2 * key.1.heap_size() + rows.heap_size();
        let entry =
            Arc::new(Entry { rows: Box::new(Arc::<[T]>::from(rows)), needs, ticket, clears });
        if self.is_unchanged(&entry) {
            self.map.insert(key.clone(), entry.clone(), bytes);
        }
        entry
    }

    pub(super) fn clear(&self) {
        self.clears.fetch_add(1, SeqCst);
        self.map.clear();
    }

    pub(super) fn drop_expired(&self) {
        self.map.upkeep();
    }

    /// Reads refuse an outdated result at once. This gives its memory back.
    pub(super) fn drop_outdated(&self) {
        let mut outdated = Vec::new();
        self.map.entries().for_each(|key, entry| {
            outdated.extend((!self.is_unchanged(entry)).then(|| key.clone()))
        });
        for key in outdated {
            self.map.change(|entries, _| {
                let entry = entries.peek(&key).filter(|entry| !self.is_unchanged(entry));
                entry.and_then(|_| entries.remove(&key))
            });
        }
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
