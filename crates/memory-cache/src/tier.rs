//! The concurrent map.
//!
//! Lock order: the ledger, then one shard. A hit takes only its shard's read lock, which is striped
//! by thread, so that readers of one hot key do not fight over a lock word.

mod entry;
mod reads;
mod removal;

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::PoisonError;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use daytank_model::{Clock, Moment};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;

pub use self::entry::NewEntry;
use self::entry::{Entry, Timing, UNRECORDED};
use self::reads::Reads;
use crate::TierSettings;
use crate::ledger::{Ledger, Record};

const SHARDS: usize = 32;

type Shard<K, V> = ShardedLock<HashTable<Entry<K, V>>>;

/// A concurrent map that knows which entry to evict next, and which have expired.
///
/// Reads run side by side, and writes one at a time. Whatever a write displaces is returned, so
/// that the caller drops it outside its own locks.
pub struct Tier<K, V> {
    shards: Box<[Shard<K, V>; SHARDS]>,
    hasher: RandomState,
    reads: Option<Reads>,
    /// Whether any entry has ever had one. It is set under that entry's shard lock.
    has_deadlines: AtomicBool,
    time_to_live: Option<Duration>,
    time_to_idle: Option<Duration>,
    clock: Clock,
    books: CachePadded<Books<K>>,
}

/// What writes change, kept off the cache lines that hits read.
struct Books<K> {
    ledger: Mutex<Ledger<K>>,
    len: AtomicUsize,
    weight: AtomicU64,
    next_due: AtomicU64,
    hits_at_round: AtomicU64,
}

impl<K: Hash + Eq + Clone, V> Tier<K, V> {
    /// About the bytes that a tier with the [`Adaptive`](crate::Adaptive) policy spends on each
    /// entry, beyond what the key and value own. The key is held twice.
    pub const ENTRY_OVERHEAD: usize = Self::LRU_ENTRY_OVERHEAD + 100;

    /// The same with the [`Lru`](crate::Lru) policy. Hash tables under churn are over half empty,
    /// and vectors up to a fifth.
    pub const LRU_ENTRY_OVERHEAD: usize =
        (size_of::<Entry<K, V>>() + 1) * 5 / 2 + (size_of::<Option<Record<K>>>() + 8) * 5 / 4;

    /// What an entry that can expire takes on top of either.
    pub const EXPIRY_OVERHEAD: usize = 56;

    /// An empty tier.
    pub fn new(settings: TierSettings) -> Self {
        let tier = Self {
            shards: Box::new(std::array::from_fn(|_| ShardedLock::default())),
            hasher: RandomState::default(),
            reads: settings.policy.as_ref().map(|policy| Reads::new(policy.needs_every_read())),
            has_deadlines: AtomicBool::new(false),
            time_to_live: settings.time_to_live,
            time_to_idle: settings.time_to_idle,
            clock: settings.clock,
            books: CachePadded::new(Books {
                ledger: Mutex::new(Ledger::new(settings.policy)),
                len: AtomicUsize::new(0),
                weight: AtomicU64::new(0),
                next_due: AtomicU64::new(u64::MAX),
                hits_at_round: AtomicU64::new(0),
            }),
        };
        tier.reserve(settings.initial_capacity);
        tier
    }

    /// The value under `key`, unless it has expired. This counts as a use of it.
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        let hash = self.hasher.hash_one(key);
        let shard = self.read(shard_of(hash));
        let entry = shard.find(hash, |entry| entry.key.borrow() == key)?;
        if self.has_deadlines.load(Relaxed)
            && let Some(timing) = &entry.timing
            && !timing.renew(self.clock.now(), self.time_to_idle)
        {
            return None;
        }
        let value = entry.value.clone();
        if let Some(reads) = &self.reads
            && reads.is_news(&entry.heard)
        {
            let id = entry.id;
            drop(shard);
            reads.report(id, &self.books.ledger);
        }
        Some(value)
    }

    /// The value under `key`, expired or not. This does not count as a use of it.
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        let hash = self.hasher.hash_one(key);
        let shard = self.read(shard_of(hash));
        shard.find(hash, |entry| entry.key.borrow() == key).map(|entry| entry.value.clone())
    }

    /// [`Tier::peek`] for several keys. Each lock is taken once, which lets the processor overlap
    /// the lookups' waits for memory.
    pub fn peek_many<'k>(&self, keys: impl ExactSizeIterator<Item = &'k K>) -> Vec<Option<V>>
    where
        K: 'k,
        V: Clone,
    {
        if keys.len() < SHARDS {
            return keys.map(|key| self.peek(key)).collect();
        }
        let shards: [_; SHARDS] = std::array::from_fn(|index| self.read(index));
        let find = |key: &K| {
            let hash = self.hasher.hash_one(key);
            shards[shard_of(hash)]
                .find(hash, |entry| entry.key == *key)
                .map(|entry| entry.value.clone())
        };
        keys.map(find).collect()
    }

    /// Puts an entry in, and returns the value that it replaced.
    pub fn insert(&self, entry: NewEntry<K, V>) -> Option<V> {
        let hash = self.hasher.hash_one(&entry.key);
        self.with_ledger(|ledger| self.place(ledger, &mut self.write(shard_of(hash)), hash, entry))
    }

    /// Puts many entries in, with less locking than one by one, and returns the values that they replaced.
    pub fn insert_many(&self, entries: impl IntoIterator<Item = NewEntry<K, V>>) -> Vec<V> {
        // Grouping by shard would shuffle the order that an exact policy goes by.
        if self.reads.as_ref().is_some_and(Reads::is_exact) {
            return entries.into_iter().filter_map(|entry| self.insert(entry)).collect();
        }
        let mut groups: [Vec<_>; SHARDS] = std::array::from_fn(|_| Vec::new());
        for entry in entries {
            let hash = self.hasher.hash_one(&entry.key);
            groups[shard_of(hash)].push((hash, entry));
        }
        self.with_ledger(|ledger| {
            let mut replaced = Vec::new();
            for (index, group) in groups.into_iter().enumerate().filter(|(_, g)| !g.is_empty()) {
                let mut shard = self.write(index);
                for (hash, entry) in group {
                    replaced.extend(self.place(ledger, &mut shard, hash, entry));
                }
            }
            replaced
        })
    }

    /// Makes room for this many entries in all. It is a hint, ignored if the memory is not there.
    pub fn reserve(&self, entries: usize) {
        for index in 0..SHARDS {
            let mut shard = self.write(index);
            let more = (entries / SHARDS).saturating_sub(shard.len());
            let _ = shard.try_reserve(more, |entry| self.hasher.hash_one(&entry.key));
        }
    }

    /// Visits every entry, expired or not. `visit` runs under a read lock and must not use the tier.
    pub fn for_each(&self, mut visit: impl FnMut(&K, &V)) {
        for index in 0..SHARDS {
            self.read(index).iter().for_each(|entry| visit(&entry.key, &entry.value));
        }
    }

    /// The keys that the policy would keep longest, best first.
    pub fn ranking(&self) -> Vec<K> {
        self.with_ledger(|ledger| ledger.ranking().cloned().collect())
    }

    /// The number of entries, counting expired ones that have not been taken out.
    pub fn len(&self) -> usize {
        self.books.len.load(Relaxed)
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The entries' weights together, if the tier has a policy.
    pub fn weight(&self) -> u64 {
        self.books.weight.load(Relaxed)
    }

    fn place(
        &self,
        ledger: &mut Ledger<K>,
        shard: &mut HashTable<Entry<K, V>>,
        hash: u64,
        new: NewEntry<K, V>,
    ) -> Option<V> {
        let timing = Timing::start(&new, self.time_to_live, self.time_to_idle, &self.clock);
        if timing.is_some() && !self.has_deadlines.load(Relaxed) {
            self.has_deadlines.store(true, Relaxed);
        }
        let rehash = |entry: &Entry<K, V>| self.hasher.hash_one(&entry.key);
        // Left to itself, a table that fills up with the marks of evicted entries doubles.
        if self.reads.is_some() && shard.len() == shard.capacity() {
            let roomy = HashTable::with_capacity(shard.len() + shard.len() / 4 + 1);
            for entry in std::mem::replace(shard, roomy) {
                shard.insert_unique(rehash(&entry), entry, rehash);
            }
        }
        let slot = shard.entry(hash, |entry| entry.key == new.key, rehash);
        let old_id = match &slot {
            hashbrown::hash_table::Entry::Occupied(old) => Some(old.get().id),
            hashbrown::hash_table::Entry::Vacant(_) => None,
        };
        let id = if self.reads.is_some() || timing.is_some() {
            let due = timing.as_ref().map_or(Moment::NEVER, |timing| timing.deadline());
            ledger.add(Record { key: new.key.clone(), weight: new.weight, due }, hash, old_id)
        } else {
            old_id.into_iter().for_each(|id| ledger.remove(id));
            UNRECORDED
        };
        let heard = self.reads.as_ref().map_or(0, Reads::begin_round).into();
        let entry = Entry { key: new.key, value: new.value, id, heard, timing };
        match slot {
            hashbrown::hash_table::Entry::Occupied(mut old) => {
                Some(std::mem::replace(old.get_mut(), entry).value)
            }
            hashbrown::hash_table::Entry::Vacant(free) => {
                free.insert(entry);
                self.books.len.store(self.len() + 1, Relaxed);
                None
            }
        }
    }

    /// Runs a write, with the policy told of every read before it.
    fn with_ledger<T>(&self, write: impl FnOnce(&mut Ledger<K>) -> T) -> T {
        let mut ledger = self.books.ledger.lock();
        if let Some(reads) = &self.reads {
            reads.drain(&mut ledger);
        }
        let result = write(&mut ledger);
        ledger.compact(|key, id| {
            let hash = self.hasher.hash_one(key);
            if let Some(entry) = self.write(shard_of(hash)).find_mut(hash, |e| e.key == *key) {
                entry.id = id;
            }
        });
        self.books.weight.store(ledger.weight(), Relaxed);
        let next_due = ledger.next_due().map_or(Moment::NEVER, |(due, _)| due);
        self.books.next_due.store(next_due.as_nanos(), Relaxed);
        result
    }

    #[inline]
    fn read(&self, shard: usize) -> ShardedLockReadGuard<'_, HashTable<Entry<K, V>>> {
        self.shards[shard].read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self, shard: usize) -> ShardedLockWriteGuard<'_, HashTable<Entry<K, V>>> {
        self.shards[shard].write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Uses bits that the shard's own table takes for neither its buckets nor its tags.
#[inline]
fn shard_of(hash: u64) -> usize {
    (hash >> 48) as usize % SHARDS
}

impl<K, V> fmt::Debug for Tier<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tier").field("len", &self.books.len).finish_non_exhaustive()
    }
}
