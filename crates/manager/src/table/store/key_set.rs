//! Collections of keys that know their own size, for the budget.

use std::hash::Hash;

use daytank_model::{Moment, key_heap_size};
use foldhash::HashSet;
use hashlink::LinkedHashMap;

pub(super) struct KeySet<K> {
    keys: HashSet<K>,
    bytes: usize,
}

/// Keys or index values that are known to have no row, each until some moment, oldest first.
pub(super) struct Absences<K> {
    until: LinkedHashMap<K, Moment, foldhash::fast::RandomState>,
    limit: usize,
    bytes: usize,
}

/// What a key costs in a hash table or B-tree, which is about half full.
pub(super) fn slot_bytes<K: Hash>(key: &K) -> usize {
    2 * (size_of::<K>() + 1) + key_heap_size(key)
}

/// What a linked map adds for each entry: its node, and the pointer to it.
pub(super) const NODE_BYTES: usize = 56;

impl<K: Hash + Eq> KeySet<K> {
    pub(super) fn new() -> Self {
        Self { keys: HashSet::default(), bytes: 0 }
    }

    pub(super) fn insert(&mut self, key: K) {
        let bytes = slot_bytes(&key);
        self.bytes += if self.keys.insert(key) { bytes } else { 0 };
    }

    pub(super) fn remove(&mut self, key: &K) {
        if !self.keys.is_empty() && self.keys.remove(key) {
            self.bytes -= slot_bytes(key);
            if self.keys.capacity() > 8 * self.keys.len() + 16 {
                self.keys.shrink_to_fit();
            }
        }
    }

    pub(super) fn is_counted_right(&self) -> bool {
        self.bytes == self.keys.iter().map(slot_bytes).sum::<usize>()
    }

    pub(super) fn keys(&self) -> &HashSet<K> {
        &self.keys
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }
}

impl<K: Hash + Eq> Absences<K> {
    pub(super) fn new(limit: usize) -> Self {
        Self { until: LinkedHashMap::default(), limit, bytes: 0 }
    }

    pub(super) fn insert(&mut self, key: K, until: Moment) {
        let bytes = NODE_BYTES + slot_bytes(&key);
        self.bytes += if self.until.insert(key, until).is_none() { bytes } else { 0 };
        if self.until.len() > self.limit {
            self.drop_oldest();
        }
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<Moment> {
        let until = if self.until.is_empty() { None } else { self.until.remove(key) }?;
        self.bytes -= NODE_BYTES + slot_bytes(key);
        Some(until)
    }

    pub(super) fn holds(&self, key: &K, now: Moment) -> bool {
        self.until.get(key).is_some_and(|&until| now < until)
    }

    pub(super) fn drop_oldest(&mut self) -> bool {
        let Some((key, _)) = self.until.pop_front() else { return false };
        self.bytes -= NODE_BYTES + slot_bytes(&key);
        if self.until.is_empty() {
            self.until = LinkedHashMap::default();
        }
        true
    }

    pub(super) fn expire(&mut self, now: Moment) {
        while self.until.front().is_some_and(|(_, &until)| until <= now) {
            self.drop_oldest();
        }
    }

    pub(super) fn is_counted_right(&self) -> bool {
        self.bytes == self.until.keys().map(|key| NODE_BYTES + slot_bytes(key)).sum::<usize>()
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.limit);
    }

    pub(super) fn len(&self) -> usize {
        self.until.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }
}
