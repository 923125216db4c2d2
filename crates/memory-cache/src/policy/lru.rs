use daytank_model::{EntryId, EvictionPolicy};
use hashlink::LinkedHashSet;

/// Evicts the entry that was used longest ago, exactly. Every read takes a lock.
#[derive(Debug, Default)]
pub struct Lru {
    /// Oldest first.
    order: LinkedHashSet<EntryId, foldhash::fast::RandomState>,
}

impl EvictionPolicy for Lru {
    fn insert(&mut self, entry: EntryId, _hash: u64, _weight: u64) {
        self.order.insert(entry);
    }

    fn access(&mut self, entry: EntryId) {
        self.order.to_back(&entry);
    }

    fn remove(&mut self, entry: EntryId) {
        self.order.remove(&entry);
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.order.pop_front()
    }

    fn ranking(&self) -> Vec<EntryId> {
        self.order.iter().rev().copied().collect()
    }
}
