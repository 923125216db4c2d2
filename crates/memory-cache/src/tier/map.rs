//! A dashmap, reached through its shards so that a batch takes each lock once, and so that each
//! table's size can follow its entries.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::num::NonZero;
use std::sync::LazyLock;

use dashmap::{DashMap, SharedValue};
use foldhash::fast::RandomState;

use super::new_entry::NewEntry;

/// As many as dashmap would choose, but enough that a batch holds up few readers, and few enough
/// that a small cache stays small.
static SHARDS: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    (4 * cores).next_power_of_two().clamp(32, 128)
});

/// New entries, each with the hash of its key.
pub(super) type Batch<K, V> = Vec<(u64, NewEntry<K, V>)>;

type Annotate<'a, K, V, N> = dyn FnMut(u64, &NewEntry<K, V>, Option<&N>) -> N + 'a;

/// Values with a note of type `N` each. Every `hash` is that of the map's own hasher.
pub(super) struct Map<K, V, N>(DashMap<K, (V, N), RandomState>);

impl<K: Hash + Eq, V, N> Map<K, V, N> {
    pub(super) fn new(hasher: RandomState) -> Self {
        Self(DashMap::with_hasher_and_shard_amount(hasher, *SHARDS))
    }

    /// Looks at an entry, under its shard's read lock.
    #[inline(always)]
    pub(super) fn read<Q, T>(&self, hash: u64, key: &Q, look: impl FnOnce(&V, &N) -> T) -> Option<T>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let table = self.0.shards()[self.shard_of(hash)].read();
        let (value, note) = table.get(hash, |(own, _)| own.borrow() == key)?.1.get();
        Some(look(value, note))
    }

    /// Fills in the values of those keys that it has. With no lock to take between them, the
    /// processor overlaps the lookups' waits for memory.
    pub(super) fn read_many(&self, keys: &[&K], found: &mut [Option<V>])
    where
        V: Clone,
    {
        let tables: Vec<_> = self.0.shards().iter().map(|shard| shard.read()).collect();
        for (&key, found) in keys.iter().zip(found) {
            let hash = self.hash(key);
            if let Some((_, slot)) = tables[self.shard_of(hash)].get(hash, |(own, _)| own == key) {
                *found = Some(slot.get().0.clone());
            }
        }
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(&K, &V)) {
        self.0.iter().for_each(|entry| visit(entry.key(), &entry.value().0));
    }

    /// Orders a batch so that [`Map::insert`] takes each lock once.
    pub(super) fn group(&self, batch: Batch<K, V>) -> Vec<Batch<K, V>> {
        let mut groups = Vec::new();
        groups.resize_with(*SHARDS, Vec::new);
        for entry in batch {
            groups[self.shard_of(entry.0)].push(entry);
        }
        groups
    }

    /// Puts entries in. `annotate` makes each one's note, given that of the entry which it replaces.
    /// The arguments are `dyn` so that each model's code has few copies of this.
    pub(super) fn insert(
        &self,
        entries: &mut dyn Iterator<Item = (u64, NewEntry<K, V>)>,
        annotate: &mut Annotate<'_, K, V, N>,
        replaced: &mut dyn FnMut(V),
    ) {
        let rehash = |(key, _): &(K, _)| self.hash(key);
        let mut entries = entries.peekable();
        while let Some(shard) = entries.peek().map(|(hash, _)| self.shard_of(*hash)) {
            let mut table = self.0.shards()[shard].write();
            while let Some((hash, new)) = entries.next_if(|(hash, _)| self.shard_of(*hash) == shard)
            {
                if let Some((key, slot)) = table.get_mut(hash, |(own, _)| *own == new.key) {
                    let note = annotate(hash, &new, Some(&slot.get().1));
                    *key = new.key;
                    replaced(std::mem::replace(slot.get_mut(), (new.value, note)).0);
                    continue;
                }
                // Left to itself, a table that fills up with the marks of removed entries doubles.
                if table.len() == table.capacity() {
                    let full = std::mem::take(&mut *table);
                    table.reserve(full.len() + full.len() / 4 + 1, rehash);
                    full.into_iter().for_each(|old| _ = table.insert(rehash(&old), old, rehash));
                }
                let note = annotate(hash, &new, None);
                table.insert(hash, (new.key, SharedValue::new((new.value, note))), rehash);
            }
        }
    }

    pub(super) fn remove<Q>(&self, hash: u64, key: &Q) -> Option<(K, V, N)>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let mut table = self.0.shards()[self.shard_of(hash)].write();
        let (key, slot) = table.remove_entry(hash, |(own, _)| own.borrow() == key)?;
        // A cache that was told to shrink gives its table's memory back too.
        if table.buckets() > table.len() * 13 / 4 + 32 {
            let keep = table.len() + table.len() / 4;
            table.shrink_to(keep, |(key, _)| self.hash(key));
        }
        let (value, note) = slot.into_inner();
        Some((key, value, note))
    }

    /// Takes out every entry. Its shard stays locked until `take` has had it.
    pub(super) fn drain(&self, mut take: impl FnMut(K, V, N)) {
        for shard in self.0.shards() {
            let mut table = shard.write();
            for (key, slot) in std::mem::take(&mut *table) {
                let (value, note) = slot.into_inner();
                take(key, value, note);
            }
        }
    }

    /// Makes room for this many entries in all, if the memory is there.
    pub(super) fn reserve(&self, entries: usize) {
        for shard in self.0.shards() {
            let mut table = shard.write();
            let more = (entries / *SHARDS).saturating_sub(table.len());
            let _ = table.try_reserve(more, |(key, _)| self.hash(key));
        }
    }

    fn hash(&self, key: &K) -> u64 {
        self.0.hasher().hash_one(key)
    }

    #[inline(always)]
    fn shard_of(&self, hash: u64) -> usize {
        self.0.determine_shard(hash as usize)
    }
}
