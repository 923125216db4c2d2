//! The concurrent map, with the records that say what leaves it next.
//!
//! Lock order: the ledger, then the map's shards. A hit takes only its shard's read lock.

mod custom;
mod entries;
mod map;
mod new_entry;
mod note;
mod reads;

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use daytank_model::{MemoryTier, Moment, TierEntry};
use parking_lot::Mutex;

use self::custom::{Custom, Lender};
use self::entries::{Entries, Needs, Recorder};
pub use self::new_entry::NewEntry;
use self::note::{Details, Lifetimes, Mark, Note, UNRECORDED};
use self::reads::Reads;
use crate::TierSettings;
use crate::ledger::{Ledger, Record};

/// Fewer keys than this are looked up one by one, which takes fewer locks.
const LEAST_BATCH: usize = 32;

/// A concurrent map that knows which entry to evict next, and which have expired.
///
/// Reads run side by side, and writes one at a time. Whatever a write displaces is returned, so
/// that the caller drops it outside its own locks.
pub struct Tier<K, V> {
    entries: Entries<K, V>,
    custom: Option<Box<dyn Custom<K, V>>>,
    reads: Reads,
    has_policy: bool,
    lifetimes: Lifetimes,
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

/// One write's additions to the books.
struct Insertion<'a, K, V> {
    tier: &'a Tier<K, V>,
    ledger: &'a mut Ledger<K>,
    loans: Vec<(u64, TierEntry)>,
}

impl<K: Hash + Eq + Clone, V> Tier<K, V> {
    /// About the bytes that a tier with the [`Adaptive`](crate::Adaptive) policy spends on each
    /// entry, beyond what the key and value own. The key is held twice.
    pub const ENTRY_OVERHEAD: usize = Self::LRU_ENTRY_OVERHEAD + 100;

    /// The same with the [`Lru`](crate::Lru) policy. Hash tables under churn are over half empty,
    /// and vectors up to a fifth.
    pub const LRU_ENTRY_OVERHEAD: usize =
        (size_of::<(K, (V, Mark))>() + 1) * 5 / 2 + (size_of::<Option<Record<K>>>() + 8) * 5 / 4;

    /// What an entry that can expire takes on top of either.
    pub const EXPIRY_OVERHEAD: usize = 88;

    /// An empty tier.
    pub fn new(settings: TierSettings) -> Self {
        let TierSettings { policy, time_to_live, time_to_idle, initial_capacity, clock } = settings;
        Self {
            entries: Entries::new(initial_capacity),
            custom: None,
            reads: Reads::new(policy.as_deref()),
            has_policy: policy.is_some(),
            lifetimes: Lifetimes { time_to_live, time_to_idle, clock },
            books: CachePadded::new(Books {
                ledger: Mutex::new(Ledger::new(policy)),
                len: AtomicUsize::new(0),
                weight: AtomicU64::new(0),
                next_due: AtomicU64::new(u64::MAX),
                hits_at_round: AtomicU64::new(0),
            }),
        }
    }

    /// An empty tier whose hits `custom` serves, if there is one. What that drops is evicted first,
    /// and the owner is to evict for as long as [`Tier::must_evict`] says.
    #[doc(hidden)]
    pub fn with_custom(settings: TierSettings, custom: Option<Box<dyn MemoryTier>>) -> Self
    where
        K: Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    {
        Self { custom: custom.map(|tier| Box::new(Lender::new(tier)) as _), ..Self::new(settings) }
    }

    /// What an entry takes on top of all else for being lent to a user's tier, with a guess at that
    /// tier's own records. The key is held once more.
    #[doc(hidden)]
    pub fn custom_overhead(&self) -> usize {
        self.custom.as_ref().map_or(0, |_| size_of::<(K, V)>() + 176)
    }

    /// The value under `key`, unless it has expired. This counts as a use of it.
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        let hash = self.entries.hash(key);
        let hit = |value: &V, mark: Option<&Mark>| {
            (value.clone(), mark.and_then(|mark| self.reads.news(mark)))
        };
        match self.entries.read_plain(hash, key, hit) {
            Some(hit) => Some(self.report(hit)),
            None => {
                unlikely();
                self.get_detailed(hash, key)
            }
        }
    }

    /// The value under `key`, expired or not. This does not count as a use of it.
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        self.entries.peek(key)
    }

    /// [`Tier::peek`] for several keys. Each lock is taken once, which lets the processor overlap
    /// the lookups' waits for memory.
    pub fn peek_many<'k>(&self, keys: impl ExactSizeIterator<Item = &'k K>) -> Vec<Option<V>>
    where
        K: 'k,
        V: Clone,
    {
        if keys.len() < LEAST_BATCH {
            return keys.map(|key| self.peek(key)).collect();
        }
        self.entries.peek_many(&Vec::from_iter(keys))
    }

    /// Puts an entry in, and returns the value that it replaced.
    pub fn insert(&self, entry: NewEntry<K, V>) -> Option<V> {
        let needs = self.needs(entry.expires.is_some());
        self.inserting(|insertion| self.entries.insert(needs, entry, insertion))
    }

    /// Puts many entries in, with less locking than one by one, and returns the values that they replaced.
    pub fn insert_many(&self, entries: impl IntoIterator<Item = NewEntry<K, V>>) -> Vec<V> {
        // Grouping by shard would shuffle the order that an exact policy goes by.
        if self.reads.is_exact() {
            return entries.into_iter().filter_map(|entry| self.insert(entry)).collect();
        }
        let hashed = entries.into_iter().map(|entry| (self.entries.hash(&entry.key), entry));
        let batch: Vec<_> = hashed.collect();
        if batch.is_empty() {
            return Vec::new();
        }
        let needs = self.needs(batch.iter().any(|(_, entry)| entry.expires.is_some()));
        self.inserting(|insertion| self.entries.insert_many(needs, batch, insertion))
    }

    /// Takes out the entry under `key`, expired or not.
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.with_ledger(|ledger| {
            let (_, value, id) = self.unlink(key)?;
            ledger.remove(id);
            Some(value)
        })
    }

    /// Takes out the entry that the policy values least.
    pub fn evict(&self) -> Option<(K, V)> {
        let (key, value, _) = self.with_ledger(|ledger| {
            match self.custom.as_ref().and_then(|custom| custom.take_dropped()) {
                Some(key) => self.unlink(&key).inspect(|&(_, _, id)| ledger.remove(id)),
                None => self.unlink(&ledger.evict()?),
            }
        })?;
        Some((key, value))
    }

    /// Whether a user's tier has dropped an entry that is still to be evicted.
    #[doc(hidden)]
    #[inline]
    pub fn must_evict(&self) -> bool {
        self.custom.as_ref().is_some_and(|custom| custom.has_dropped())
    }

    /// Whether [`Tier::take_expired`] may find something. This takes no lock.
    pub fn has_expired(&self) -> bool {
        let next_due = self.books.next_due.load(Relaxed);
        next_due != u64::MAX && next_due <= self.lifetimes.clock.now().as_nanos()
    }

    /// Takes out every entry that has expired.
    pub fn take_expired(&self) -> Vec<(K, V)> {
        let now = self.lifetimes.clock.now();
        self.with_ledger(|ledger| {
            let mut expired = Vec::new();
            while let Some((_, id)) = ledger.next_due().filter(|&(due, _)| due <= now) {
                let Some(key) = ledger.key(id) else { break };
                let deadline = |_: &V, details: &Details| Some(details.timing().deadline());
                match self.entries.read_detailed(self.entries.hash(key), key, deadline) {
                    Some(deadline) if deadline > now => ledger.postpone(id, deadline),
                    _ => {
                        expired.extend(self.unlink(key).map(|(key, value, _)| (key, value)));
                        ledger.remove(id);
                    }
                }
            }
            expired
        })
    }

    /// Takes out every entry.
    pub fn clear(&self) -> Vec<V> {
        self.with_ledger(|ledger| {
            let (mut values, mut lent) = (Vec::with_capacity(self.len()), Vec::new());
            self.entries.drain(|key, value, id| {
                ledger.remove(id);
                values.push(value);
                lent.extend(self.custom.as_ref().map(|_| self.entries.hash(&key)));
            });
            if let Some(custom) = &self.custom {
                lent.into_iter().for_each(|hash| custom.remove(hash));
            }
            self.books.len.store(0, Relaxed);
            values
        })
    }

    /// Makes room for this many entries in all. It is a hint, ignored if the memory is not there.
    pub fn reserve(&self, entries: usize) {
        self.entries.reserve(entries);
    }

    /// Visits every entry, expired or not. `visit` runs under a read lock and must not use the tier.
    pub fn for_each(&self, visit: impl FnMut(&K, &V)) {
        self.entries.for_each(visit);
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

    /// Lets each entry report a read once more. Owners call this now and then, so that the policy
    /// follows a change of favourites during a long run of hits.
    ///
    /// `hits` is the owner's count of them. Rounds are spaced so that reports stay a small share.
    #[doc(hidden)]
    pub fn begin_round(&self, hits: u64) {
        if hits.abs_diff(self.books.hits_at_round.load(Relaxed)) > 64 * self.len() as u64 {
            self.books.hits_at_round.store(hits, Relaxed);
            self.reads.begin_round();
        }
    }

    /// Lets a user's tier do the work that it has put off. Owners call this ten times a second.
    #[doc(hidden)]
    pub fn maintain(&self) {
        self.custom.iter().for_each(|custom| custom.maintain());
    }

    #[inline(never)]
    fn get_detailed<Q>(&self, hash: u64, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
        V: Clone,
    {
        let hit = |value: &V, details: &Details| {
            let news = || self.has_policy.then(|| self.reads.news(details.mark())).flatten();
            self.lifetimes.renew(details.timing()).then(|| (value.clone(), news()))
        };
        let mut found = None;
        if let Some(custom) = &self.custom {
            custom.read(hash, &mut |own, value, details| {
                found = (own.borrow() == key).then(|| hit(value, details)).flatten();
            });
        }
        found.or_else(|| self.entries.read_detailed(hash, key, hit)).map(|hit| self.report(hit))
    }

    /// Tells the policy of a read, if that is news. The caller holds no shard.
    #[inline(always)]
    fn report(&self, (value, news): (V, Option<u32>)) -> V {
        if let Some(id) = news {
            unlikely();
            self.reads.report(id, &self.books.ledger);
        }
        value
    }

    fn needs(&self, has_own_deadline: bool) -> Needs {
        let expires = self.lifetimes.time_to_live.or(self.lifetimes.time_to_idle).is_some();
        if has_own_deadline || expires || self.custom.is_some() {
            Needs::Details
        } else if self.has_policy {
            Needs::Mark
        } else {
            Needs::Nothing
        }
    }

    fn inserting<T>(&self, insert: impl FnOnce(&mut Insertion<'_, K, V>) -> T) -> T {
        self.with_ledger(|ledger| {
            let mut insertion = Insertion { tier: self, ledger, loans: Vec::new() };
            let replaced = insert(&mut insertion);
            if let Some(custom) = &self.custom {
                insertion.loans.into_iter().for_each(|(hash, loan)| custom.offer(hash, loan));
            }
            replaced
        })
    }

    /// Takes an entry out of the map, and gives its id with it. The caller holds the ledger.
    fn unlink<Q>(&self, key: &Q) -> Option<(K, V, u32)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.entries.hash(key);
        let entry = self.entries.remove(hash, key)?;
        self.books.len.store(self.len() - 1, Relaxed);
        self.custom.iter().for_each(|custom| custom.remove(hash));
        Some(entry)
    }

    /// Runs a write, with the policy told of the reads before it.
    fn with_ledger<T>(&self, write: impl FnOnce(&mut Ledger<K>) -> T) -> T {
        let mut ledger = self.books.ledger.lock();
        self.reads.drain(&mut ledger);
        let result = write(&mut ledger);
        ledger.compact(|key, id| self.entries.renumber(key, id));
        self.books.weight.store(ledger.weight(), Relaxed);
        let next_due = ledger.next_due().map_or(Moment::NEVER, |(due, _)| due);
        self.books.next_due.store(next_due.as_nanos(), Relaxed);
        result
    }
}

impl<K: Hash + Eq + Clone, V> Recorder<K, V> for Insertion<'_, K, V> {
    fn record<N: Note>(&mut self, hash: u64, new: &NewEntry<K, V>, replaces: Option<u32>) -> N {
        let Self { tier, ledger, loans } = self;
        if replaces.is_none() {
            tier.books.len.store(tier.len() + 1, Relaxed);
        }
        let timing = tier.lifetimes.start(new.expires);
        let (weight, due) = (new.weight, timing.deadline());
        let mark = if tier.has_policy || due != Moment::NEVER {
            let id = ledger.add(Record { key: new.key.clone(), weight, due }, hash, replaces);
            Mark::of(id, tier.reads.begin_round())
        } else {
            replaces.into_iter().for_each(|id| ledger.remove(id));
            Mark::of(UNRECORDED, 0)
        };
        let note = N::new(mark, timing);
        if let Some((custom, details)) = tier.custom.as_ref().zip(note.details()) {
            loans.push((hash, custom.lend(new, details.clone())));
        }
        note
    }
}

/// Has the compiler lay out the code, and spend its registers, for the other branch.
#[cold]
#[inline]
fn unlikely() {}

impl<K, V> fmt::Debug for Tier<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tier").field("len", &self.books.len).finish_non_exhaustive()
    }
}
