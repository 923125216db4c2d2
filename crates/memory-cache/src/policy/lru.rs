use daytank_model::{EntryId, EvictionPolicy};

use super::queue::Queue;

/// Evicts the entry that was used longest ago, exactly. Every read takes a lock.
#[derive(Debug, Default)]
pub struct Lru {
    order: Queue,
}

impl EvictionPolicy for Lru {
    fn insert(&mut self, entry: EntryId, _hash: u64, _weight: u64) {
        self.order.push(entry);
    }

    fn access(&mut self, entry: EntryId) {
        if self.order.remove(entry) {
            self.order.push(entry);
        }
    }

    fn remove(&mut self, entry: EntryId) {
        self.order.remove(entry);
    }

    fn evict(&mut self) -> Option<EntryId> {
        let oldest = self.order.oldest()?;
        self.order.remove(oldest);
        Some(oldest)
    }

    fn ranking(&self) -> Vec<EntryId> {
        self.order.newest_first().collect()
    }

    fn renumber(&mut self, moves: &[(EntryId, EntryId)], len: usize) -> bool {
        self.order.renumber(moves, len);
        true
    }
}
