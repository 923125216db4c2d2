//! Lets callers who want the same key at the same time share one piece of work.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use daytank_model::{Error, ErrorKind, Result};

use super::sync::{Condvar, Mutex, switch_point};

const SHARDS: usize = 16;

/// After work on more keys than this, the table gives their room back.
const MANY_KEYS: usize = 256;

/// The work under way, by key. It gives a `T`, and its `Tag` tells a latecomer whether that will do.
pub(crate) struct SingleFlight<K, T, Tag = ()>(Arc<Table<K, T, Tag>>);

/// One piece of work, for those who wait for it.
pub(crate) struct Flight<T, Tag = ()>(Arc<Slot<T, Tag>>);

/// The caller who does the work, for any number of keys. If it is dropped unfinished, as in a
/// panic, the waiters get an error.
pub(crate) struct Leader<K: Hash + Eq, T, Tag = ()> {
    table: Arc<Table<K, T, Tag>>,
    slot: Arc<Slot<T, Tag>>,
    keys: Vec<K>,
    result: Option<Result<T>>,
}

type Table<K, T, Tag> = DashMap<K, Listing<T, Tag>, foldhash::fast::RandomState>;

struct Listing<T, Tag> {
    slot: Arc<Slot<T, Tag>>,
    /// One for each async task that waits. Dropping it wakes the task.
    wakers: parking_lot::Mutex<Vec<Box<dyn Send>>>,
}

struct Slot<T, Tag> {
    tag: Tag,
    result: Mutex<Option<Result<T>>>,
    finished: Condvar,
}

impl<K: Hash + Eq, T, Tag> SingleFlight<K, T, Tag> {
    pub(crate) fn new() -> Self {
        Self(Arc::new(DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS)))
    }

    /// A leader of no keys yet.
    pub(crate) fn leader(&self, tag: Tag) -> Leader<K, T, Tag> {
        let slot = Arc::new(Slot { tag, result: Mutex::new(None), finished: Condvar::new() });
        Leader { table: self.0.clone(), slot, keys: Vec::new(), result: None }
    }

    pub(crate) fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Flight<T, Tag>>
    where
        K: Borrow<Q>,
    {
        self.0.get(key).map(|listing| Flight(listing.slot.clone()))
    }

    pub(crate) fn for_each_tag(&self, mut visit: impl FnMut(&Tag)) {
        self.0.iter().for_each(|listing| visit(&listing.slot.tag));
    }

    /// Keeps later callers from joining the work on a key, because a write has overtaken it.
    pub(crate) fn forget<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.0.remove(key);
    }

    pub(crate) fn forget_all(&self) {
        self.0.clear();
    }
}

impl<T: Clone, Tag> Flight<T, Tag> {
    pub(crate) fn tag(&self) -> &Tag {
        &self.0.tag
    }

    pub(crate) fn wait(&self) -> Result<T> {
        let mut result = self.0.result.lock();
        loop {
            match &*result {
                Some(result) => return result.clone(),
                None => self.0.finished.wait(&mut result),
            }
        }
    }
}

impl<K: Hash + Eq + Clone, T, Tag> Leader<K, T, Tag> {
    /// Takes on a key, or gives the work of the other leader who has it.
    pub(crate) fn lead(&mut self, key: &K) -> Result<(), Flight<T, Tag>> {
        self.lead_or_wake(key, None)
    }

    /// The same. If another has the key, `waker` is dropped when that work ends or is forgotten.
    pub(crate) fn lead_or_wake(
        &mut self,
        key: &K,
        waker: Option<Box<dyn Send>>,
    ) -> Result<(), Flight<T, Tag>> {
        switch_point();
        match self.table.entry(key.clone()) {
            Entry::Occupied(own) if Arc::ptr_eq(&own.get().slot, &self.slot) => {}
            Entry::Occupied(mut other) => {
                other.get_mut().wakers.get_mut().extend(waker);
                return Err(Flight(other.get().slot.clone()));
            }
            Entry::Vacant(free) => {
                free.insert(Listing { slot: self.slot.clone(), wakers: Default::default() });
                self.keys.push(key.clone());
            }
        }
        Ok(())
    }

    pub(crate) fn keys(&self) -> &[K] {
        &self.keys
    }

    pub(crate) fn tag(&self) -> &Tag {
        &self.slot.tag
    }

    /// Whether it has taken on this key, and that has not been forgotten since.
    pub(crate) fn leads(&self, key: &K) -> bool {
        self.table.get(key).is_some_and(|listing| Arc::ptr_eq(&listing.slot, &self.slot))
    }

    /// Gives the waiters the result, and returns it.
    pub(crate) fn finish(mut self, result: Result<T>) -> Result<T>
    where
        T: Clone,
    {
        switch_point();
        self.result = Some(result.clone());
        result
    }
}

impl<K: Hash + Eq, T, Tag> Drop for Leader<K, T, Tag> {
    /// The keys go first, so that a failure is not shared with a caller who comes after it.
    fn drop(&mut self) {
        if self.keys.is_empty() {
            return;
        }
        for key in &self.keys {
            self.table.remove_if(key, |_, listing| Arc::ptr_eq(&listing.slot, &self.slot));
        }
        if self.keys.len() > MANY_KEYS {
            self.table.shrink_to_fit();
        }
        *self.slot.result.lock() = self.result.take().or_else(|| {
            let message = "the load that this call was sharing panicked";
            Some(Err(Error::new(ErrorKind::Panicked, message)))
        });
        self.slot.finished.notify_all();
    }
}
