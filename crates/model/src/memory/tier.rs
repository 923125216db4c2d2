use std::any::Any;
use std::fmt;
use std::sync::Arc;

/// A concurrent map that serves a cache's hits, and decides what stays in memory.
///
/// It may refuse or evict any entry at any time, simply by dropping it: the cache notices, and lets
/// the row go or moves the object to its store. Nothing that a tier does can make an answer wrong,
/// since an entry knows its own key and whether it is still current.
///
/// `hash` stands for the key, and is the same whenever that key comes back. `insert` and `remove` are
/// called under the cache's lock, so they must be quick, and no method may call back into the cache.
/// [`check_memory_tier`](crate::check_memory_tier) tests an implementation.
pub trait MemoryTier: Send + Sync + 'static {
    /// A clone of the entry under `hash`. This is called for every read, from many threads at once.
    fn get(&self, hash: u64) -> Option<TierEntry>;

    /// Offers an entry, in place of any other under `hash`.
    fn insert(&self, hash: u64, entry: TierEntry);

    /// Drops the entry under `hash`, if there is one.
    fn remove(&self, hash: u64);

    /// Does any work that was put off, such as dropping evicted entries. It is called about ten
    /// times a second.
    fn maintain(&self) {}
}

/// A row or an object, as a [`MemoryTier`] holds it. Cloning it is as cheap as cloning an `Arc`.
#[derive(Clone)]
pub struct TierEntry {
    contents: Arc<dyn Any + Send + Sync>,
    weight: u64,
}

impl TierEntry {
    #[doc(hidden)]
    pub fn new(contents: Arc<dyn Any + Send + Sync>, weight: u64) -> Self {
        Self { contents, weight }
    }

    /// Its cost in the unit of the cache's budget, which is bytes unless the budget counts entries.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    #[doc(hidden)]
    pub fn contents<T: Any>(&self) -> Option<&T> {
        self.contents.downcast_ref()
    }
}

impl fmt::Debug for TierEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TierEntry").field("weight", &self.weight).finish_non_exhaustive()
    }
}
