use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_memory_cache::Budget;
use daytank_model::{Codec, Error, ObjectStats, Result};

use super::envelope::Envelope;
use super::key::{check_key, quote};
use super::nonblocking::{HeldObject, TurnToCompute};
use super::set::ObjectSet;
use crate::support::{done, logged, presence};

/// A named set of objects that overflows from memory to a store.
///
/// Clones are the same cache, and dropping the last one closes it.
///
/// ```
/// # use std::sync::Arc;
/// # use daytank_manager::ObjectCache;
/// # use daytank_model::MemoryStore;
/// let store = Arc::new(MemoryStore::new());
/// let names = ObjectCache::<String>::builder("names", store).max_memory(1 << 20).build()?;
/// names.put("first", &"Ada".to_owned())?;
/// assert_eq!(names.get("first")?.as_deref(), Some("Ada"));
/// # Ok::<(), daytank_model::Error>(())
/// ```
pub struct ObjectCache<T> {
    set: Arc<ObjectSet>,
    codec: Arc<dyn Codec<T>>,
    closer: Arc<CloseOnDrop>,
}

/// Closes a set when the user's last handle goes, even while a background thread still refers to it.
struct CloseOnDrop(Arc<ObjectSet>);

impl<T: 'static> ObjectCache<T> {
    pub(super) fn new(set: Arc<ObjectSet>, codec: Arc<dyn Codec<T>>) -> Self {
        Self { closer: Arc::new(CloseOnDrop(set.clone())), set, codec }
    }

    /// The object under `key`. One found in the store moves to memory, and others make room for it.
    /// A stored value that is damaged, or no longer decodes as a `T`, is a miss.
    pub fn get(&self, key: &str) -> Result<Option<T>> {
        let run = || check_key(key).and_then(|()| self.set.get(key, &*self.codec));
        logged(self.name(), "get", || quote(key), presence, run)
    }

    /// Adds or replaces an object, with an access count of zero. If it does not fit in memory it
    /// goes to the store, and displaces nothing.
    pub fn put(&self, key: &str, value: &T) -> Result<()> {
        self.put_for("put", key, value, None)
    }

    /// Like [`put`](Self::put), with a time to live in place of the set's.
    pub fn put_with_time_to_live(
        &self,
        key: &str,
        value: &T,
        time_to_live: Duration,
    ) -> Result<()> {
        self.put_for("put_with_time_to_live", key, value, Some(time_to_live))
    }

    /// The object under `key`, computed and put if there is none.
    ///
    /// Concurrent callers share one computation. If it fails or panics, its own caller gets that,
    /// nothing is cached, and one of the others computes. A `put`, `remove` or `clear` that
    /// overtakes the computation wins: its result is returned, but not cached.
    pub fn get_or_insert_with<E: From<Error>>(
        &self,
        key: &str,
        compute: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let outcome =
            |found: &Result<T, E>| if found.is_ok() { "found" } else { "not computed" }.into();
        let run = || {
            check_key(key).and_then(|()| self.set.get_or_insert_with(key, &*self.codec, compute))
        };
        logged(self.name(), "get_or_insert_with", || quote(key), outcome, run)?
    }

    /// Removes the object under `key`, if there is one.
    pub fn remove(&self, key: &str) -> Result<()> {
        let run = || {
            self.set.ownership().process().check()?;
            check_key(key).and_then(|()| self.set.remove(key))
        };
        logged(self.name(), "remove", || quote(key), done, run)
    }

    /// Removes every object of this set, and resets its statistics.
    pub fn clear(&self) -> Result<()> {
        self.call("clear", ObjectSet::clear)
    }

    /// Copies what is only in memory to the store, so that it outlives a kill. It stays in memory.
    ///
    /// If such objects were dropped because the set was taken over, the next flush or close saves
    /// the rest and then fails, once.
    pub fn flush(&self) -> Result<()> {
        self.call("flush", ObjectSet::flush)
    }

    /// Deletes what has expired from both tiers now, rather than in the background.
    pub fn purge(&self) -> Result<()> {
        self.call("purge", ObjectSet::purge)
    }

    /// Waits until a shared set shows every write that any process finished before this call. For
    /// an owner, it checks that the set is still its own.
    pub fn sync(&self) -> Result<()> {
        self.call("sync", |set| set.ownership().sync())
    }

    /// Flushes, and ends the cache for every clone. After an error it is still open.
    /// Dropping the last clone does the same, but can only log an error.
    pub fn close(&self) -> Result<()> {
        self.call("close", ObjectSet::close)
    }

    /// The totals. They take no I/O, and no work for each key.
    pub fn stats(&self) -> ObjectStats {
        self.set.stats()
    }

    /// The totals and every key's figures, which take a scan of the store.
    pub fn stats_with_keys(&self) -> Result<ObjectStats> {
        let outcome = |stats: &ObjectStats| format!("{} keys", stats.items());
        logged(self.name(), "stats_with_keys", String::new, outcome, || self.set.stats_with_keys())
    }

    /// The name of the set.
    pub fn name(&self) -> &str {
        self.set.name()
    }

    /// The memory budget, whose limit can be changed at any time.
    pub fn budget(&self) -> &Budget {
        self.set.memory().account().budget()
    }

    /// The object under `key`, if memory can answer for it. This counts no miss.
    #[doc(hidden)]
    pub fn held(&self, key: &str) -> Option<HeldObject<T>> {
        HeldObject::find(&self.set, &self.codec, key)
    }

    /// Whether memory may answer without a poll of the store.
    #[doc(hidden)]
    pub fn has_lease(&self) -> bool {
        self.set.ownership().has_lease()
    }

    /// Polls the store if the lease has ended. This may block, and concurrent callers share a failure.
    #[doc(hidden)]
    pub fn ensure_lease(&self) -> Result<()> {
        self.call("ensure_lease", |set| set.ownership().ensure_lease())
    }

    /// The turn to compute `key`, unless another caller has it. Then `waiter` is dropped as soon as
    /// it is worth looking again.
    #[doc(hidden)]
    pub fn turn_to_compute(
        &self,
        key: &str,
        waiter: impl Send + 'static,
    ) -> Option<TurnToCompute<T>> {
        TurnToCompute::take((self.set.clone(), self.codec.clone(), key.into()), Box::new(waiter))
    }

    /// Runs a call on the whole set.
    fn call(&self, call: &'static str, run: fn(&ObjectSet) -> Result<()>) -> Result<()> {
        let run = || self.set.ownership().process().check().and_then(|()| run(&self.set));
        logged(self.name(), call, String::new, done, run)
    }

    fn put_for(
        &self,
        call: &'static str,
        key: &str,
        value: &T,
        ttl: Option<Duration>,
    ) -> Result<()> {
        let sealed = check_key(key).and_then(|()| self.set.seal(&*self.codec, value, ttl));
        let size = sealed.as_ref().map_or(0, Envelope::len);
        let arguments = || format!("{}, {size} bytes, time to live {ttl:?}", quote(key));
        logged(self.name(), call, arguments, done, || self.set.put(key, sealed?, None))
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        let set = &self.0;
        // The set and its connections are still the parent's.
        if set.ownership().process().has_forked() {
            return std::mem::forget(set.clone());
        }
        // An earlier loss must not keep the set from being closed in good order.
        if let Err(error) = set.ownership().report_loss() {
            log::error!("{error}");
        }
        if let Err(error) = set.close() {
            let (name, cause) = (set.name(), error.chain());
            log::error!("{name:?}: closing failed, and objects only in memory are lost: {cause}");
            set.abandon();
        }
    }
}

impl<T> Clone for ObjectCache<T> {
    fn clone(&self) -> Self {
        Self { set: self.set.clone(), codec: self.codec.clone(), closer: self.closer.clone() }
    }
}

impl<T> fmt::Debug for ObjectCache<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObjectCache").field("name", &self.set.name()).finish_non_exhaustive()
    }
}
