//! What the process has learned of a table other than through the follower's steps: from its own
//! writes, invalidations and reads of the source. Each is noted before any caller can see it.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use foldhash::HashSet;
use parking_lot::Mutex;

pub(crate) struct Backlog<K> {
    /// Starts at 1, so that 0 stands for before everything.
    count: AtomicU64,
    /// The keys that the mirror may have an old row for, while there is one.
    keys: Mutex<Option<HashSet<K>>>,
}

impl<K: Hash + Eq + Clone> Backlog<K> {
    pub(super) fn new() -> Self {
        Self { count: AtomicU64::new(1), keys: Mutex::new(None) }
    }

    #[inline]
    pub(crate) fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    /// Notes that somebody may have seen a later state than the last step's.
    pub(crate) fn note(&self) {
        self.count.fetch_add(1, SeqCst);
    }

    /// Has the mirror's next step read these keys again.
    pub(crate) fn add_keys<'k>(&self, keys: impl IntoIterator<Item = &'k K>)
    where
        K: 'k,
    {
        if let Some(recorded) = &mut *self.keys.lock() {
            recorded.extend(keys.into_iter().cloned());
        }
    }

    /// Starts or stops keeping keys.
    pub(crate) fn record(&self, is_on: bool) {
        *self.keys.lock() = is_on.then(HashSet::default);
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.lock().as_ref().map_or(0, HashSet::len)
    }

    pub(crate) fn take_keys(&self) -> Vec<K> {
        self.keys.lock().iter_mut().flat_map(std::mem::take).collect()
    }
}
