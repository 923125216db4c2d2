/// Chooses what a full cache gives up. The cache calls it under a lock, from one thread at a time,
/// so it must be quick and must not call back into the cache.
pub trait EvictionPolicy: Send + 'static {
    /// An entry was added. `hash` is the same whenever its key comes back, and `weight` is its cost
    /// in the budget's unit.
    fn insert(&mut self, entry: EntryId, hash: u64, weight: u64);

    /// A held entry was read.
    fn access(&mut self, entry: EntryId);

    /// An entry left for a reason other than [`EvictionPolicy::evict`].
    fn remove(&mut self, entry: EntryId);

    /// Chooses an entry to give up, and forgets it. Returns `None` only when it holds none.
    fn evict(&mut self) -> Option<EntryId>;

    /// A held entry got a new value. By default this counts as leaving and coming back.
    fn replace(&mut self, entry: EntryId, hash: u64, weight: u64) {
        self.remove(entry);
        self.insert(entry, hash, weight);
    }

    /// The held entries, those most worth keeping first. Snapshots use it to reload the hottest
    /// rows first; an empty list means no preference.
    fn ranking(&self) -> Vec<EntryId> {
        Vec::new()
    }

    /// Whether `access` must be told of every read, at the price of a lock for each.
    ///
    /// When this is false, hits do not take that lock: the policy hears of an entry's first read
    /// after each insertion into the cache, in batches, and always before the next eviction.
    fn needs_every_read(&self) -> bool {
        true
    }

    /// The cache has shrunk, and offers to give entries lower ids so that memory indexed by id can
    /// be freed. Each move is an entry's old id and its new one; afterwards the ids in use are
    /// exactly those below `len`.
    ///
    /// Returns whether the policy made the moves. By default it declines, and no id changes.
    fn renumber(&mut self, moves: &[(EntryId, EntryId)], len: usize) -> bool {
        let _ = (moves, len);
        false
    }
}

/// Names an entry to an [`EvictionPolicy`]. Ids are small, dense, and reused once an entry leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EntryId(u32);

/// Why a cache let go of an entry by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// The budget needed its room.
    Budget,
    /// Its time to live or to idle ran out.
    Expired,
}

impl EntryId {
    /// The id with this position.
    #[inline]
    pub const fn new(index: u32) -> Self {
        Self(index)
    }

    /// The id as a position in a vector.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}
