//! The object cache: values of any type under string keys, in memory while they fit and in a store
//! beyond that.
//!
//! One rule keeps it safe from a kill: the store never has a value that a finished call replaced or
//! removed. So an object that moves to memory can leave its row behind as a backup, and moves out
//! again without a write. A `put` or `remove` deals with that row before it returns.
//!
//! Memory is trusted only under a lease, which says that no other process has taken the set over,
//! or for a shared set that the others' writes have been heard of.

mod at_once;
mod builder;
mod claim;
mod codecs;
mod envelope;
mod fill;
mod following;
mod held;
mod lease;
mod reads;
mod registry;
mod saving;
mod set;
mod shared;
mod spill;
mod stats;
mod tenure;
mod upkeep;
mod writes;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_memory_cache::Budget;
use daytank_model::{Codec, Error, ErrorKind, MAX_KEY_BYTES, ObjectStats, Result};

pub use self::at_once::{HeldObject, TurnToCompute};
pub use self::builder::ObjectCacheBuilder;
pub use self::codecs::{Bincode, MessagePack};
use self::envelope::Envelope;
pub use self::registry::ObjectSets;
use self::registry::Ownership;
use self::set::Set;
use crate::call_log::{done, logged, presence};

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
    set: Arc<Set>,
    codec: Arc<dyn Codec<T>>,
    ownership: Arc<Ownership>,
}

/// What an object cache did with an object by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ObjectEviction {
    /// It moved from memory to the store, and can still be read.
    Spilled,
    /// Its time to live or to idle ran out.
    Expired,
    /// The bound on the store needed its room.
    Dropped,
}

impl<T: 'static> ObjectCache<T> {
    /// The object under `key`. One found in the store moves to memory, and others make room for it.
    /// A stored value that is damaged, or no longer decodes as a `T`, is a miss.
    pub fn get(&self, key: &str) -> Result<Option<T>> {
        logged(
            self.name(),
            "get",
            || quote(key),
            presence,
            || {
                check_key(key)?;
                self.set.get(key, &*self.codec)
            },
        )
    }

    /// Adds or replaces an object, with an access count of zero. If it does not fit in memory it
    /// goes to the store, and displaces nothing.
    pub fn put(&self, key: &str, value: &T) -> Result<()> {
        self.put_for("put", key, value, self.set.time_to_live)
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
        logged(
            self.name(),
            "get_or_insert_with",
            || quote(key),
            outcome,
            || {
                check_key(key)?;
                self.set.get_or_insert_with(key, &*self.codec, compute)
            },
        )?
    }

    /// Removes the object under `key`, if there is one.
    pub fn remove(&self, key: &str) -> Result<()> {
        logged(
            self.name(),
            "remove",
            || quote(key),
            done,
            || {
                check_key(key)?;
                self.set.remove(key)
            },
        )
    }

    /// Removes every object of this set, and resets its statistics.
    pub fn clear(&self) -> Result<()> {
        logged(self.name(), "clear", String::new, done, || self.set.clear())
    }

    /// Copies what is only in memory to the store, so that it outlives a kill. It stays in memory.
    ///
    /// If such objects were dropped because the set was taken over, the next flush or close saves
    /// the rest and then fails, once.
    pub fn flush(&self) -> Result<()> {
        logged(self.name(), "flush", String::new, done, || self.set.flush())
    }

    /// Deletes what has expired from both tiers now, rather than in the background.
    pub fn purge(&self) -> Result<()> {
        logged(self.name(), "purge", String::new, done, || self.set.purge())
    }

    /// Waits until a shared set shows every write that any process finished before this call. For
    /// an owner, it checks that the set is still its own.
    pub fn sync(&self) -> Result<()> {
        logged(self.name(), "sync", String::new, done, || self.set.sync())
    }

    /// Flushes, and ends the cache for every clone. After an error it is still open.
    /// Dropping the last clone does the same, but can only log an error.
    pub fn close(&self) -> Result<()> {
        logged(self.name(), "close", String::new, done, || self.set.close())
    }

    /// The totals. They take no I/O, and no work for each key.
    pub fn stats(&self) -> ObjectStats {
        self.set.totals()
    }

    /// The totals and every key's figures, which take a scan of the store.
    pub fn stats_with_keys(&self) -> Result<ObjectStats> {
        let outcome = |stats: &ObjectStats| format!("{} keys", stats.items());
        logged(self.name(), "stats_with_keys", String::new, outcome, || self.set.listing())
    }

    /// The name of the set.
    pub fn name(&self) -> &str {
        &self.set.name
    }

    /// The memory budget, whose limit can be changed at any time.
    pub fn budget(&self) -> &Budget {
        self.set.account.budget()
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

fn check_key(key: &str) -> Result<()> {
    let fault = if key.len() > MAX_KEY_BYTES {
        format!("has {} bytes, and the limit is {MAX_KEY_BYTES}", key.len())
    } else if key.contains('\0') {
        "holds a NUL character, which not every store can keep".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::InvalidArgument, format!("the key {} {fault}", quote(key))))
}

/// A key as messages show it: escaped, and cut short if it is long.
fn quote(key: &str) -> String {
    match key.char_indices().nth(100) {
        Some((end, _)) => format!("{:?}...", &key[..end]),
        None => format!("{key:?}"),
    }
}

impl<T> Clone for ObjectCache<T> {
    fn clone(&self) -> Self {
        Self { set: self.set.clone(), codec: self.codec.clone(), ownership: self.ownership.clone() }
    }
}

impl<T> fmt::Debug for ObjectCache<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObjectCache").field("name", &self.set.name).finish_non_exhaustive()
    }
}
