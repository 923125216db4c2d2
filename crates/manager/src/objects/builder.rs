use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use daytank_memory_cache::Budget;
use daytank_model::{Clock, Codec, ErrorKind, MAX_SET_NAME_BYTES, ObjectStore, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cache::ObjectCache;
use super::codecs::MessagePack;
use super::events::ObjectEviction;
use super::key::set_error;
use super::registry::ObjectSets;
use super::set::{ObjectSet, Settings};
use crate::support::{MemoryOptions, done, logged, memory_options};

/// A lease must outlast the clock's tick, and a restart after a kill waits for it.
const STALENESS_RANGE: RangeInclusive<Duration> =
    Duration::from_millis(50)..=Duration::from_secs(3600);

/// The settings of an [`ObjectCache`]. Of two calls that set the same thing, the later one counts.
#[must_use = "a builder does nothing until `build` is called"]
pub struct ObjectCacheBuilder<T> {
    settings: Settings,
    memory: MemoryOptions,
    codec: Arc<dyn Codec<T>>,
    store: Box<dyn FnOnce() -> Result<Arc<dyn ObjectStore>> + Send>,
    sets: ObjectSets,
}

impl<T: Serialize + DeserializeOwned + 'static> ObjectCache<T> {
    /// Starts to build the cache of the set `name` in `store`.
    pub fn builder(name: &str, store: Arc<dyn ObjectStore>) -> ObjectCacheBuilder<T> {
        ObjectSets::default().builder(name, move || Ok(store))
    }
}

impl ObjectSets {
    /// Starts to build a cache that these sets will include. `store` is called by `build`, unless
    /// the builder is given another store.
    pub fn builder<T: Serialize + DeserializeOwned + 'static>(
        &self,
        name: &str,
        store: impl FnOnce() -> Result<Arc<dyn ObjectStore>> + Send + 'static,
    ) -> ObjectCacheBuilder<T> {
        ObjectCacheBuilder {
            settings: Settings { name: name.to_owned(), ..Settings::default() },
            memory: MemoryOptions {
                budget: Some(Budget::bytes(64 << 20)),
                ..MemoryOptions::default()
            },
            codec: Arc::new(MessagePack),
            store: Box::new(store),
            sets: self.clone(),
        }
    }
}

impl<T: 'static> ObjectCacheBuilder<T> {
    memory_options! {
        entry: "object",
        max_memory: "The default is 64 MiB, and 0 keeps everything in the store.",
        max_entries: "The rest go to the store.",
        policy: "The default is exact LRU.",
        time_to_live: "It counts from the `put`, and holds in the store too.",
    }

    /// Keeps at most this many bytes of value in the store, by dropping the longest unused objects.
    /// By default there is no bound.
    pub fn max_store_size(mut self, bytes: u64) -> Self {
        self.settings.max_store_size = Some(bytes);
        self
    }

    /// Lets many processes use the set at once. Each write goes to the store before it returns, and
    /// reaches the others within [`max_staleness`](Self::max_staleness). Without this a set has one
    /// owner, and a second one is refused.
    pub fn shared(mut self) -> Self {
        self.settings.is_shared = true;
        self
    }

    /// Answers from memory for at most this long after the store last confirmed it: 1 second by
    /// default if the set is shared, and 2 if it is owned. It is also how long the next owner waits
    /// after this one is killed.
    pub fn max_staleness(mut self, bound: Duration) -> Self {
        self.settings.max_staleness = Some(bound);
        self
    }

    /// Encodes objects with this codec, in place of [`MessagePack`].
    pub fn codec(mut self, codec: impl Codec<T>) -> Self {
        self.codec = Arc::new(codec);
        self
    }

    /// Overflows to this store.
    pub fn store(mut self, store: Arc<dyn ObjectStore>) -> Self {
        self.store = Box::new(move || Ok(store));
        self
    }

    /// Calls `listener` with the key of each object that the cache moves out or lets go by itself.
    /// It runs afterwards, on any thread and with no lock held, so it may use the cache.
    pub fn on_eviction(
        mut self,
        listener: impl Fn(&str, ObjectEviction) + Send + Sync + 'static,
    ) -> Self {
        self.settings.listener = Some(Box::new(listener));
        self
    }

    /// Takes the time from this clock.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.settings.clock = clock;
        self
    }

    /// Opens the set, with whatever an earlier run left in the store. If that run was killed, this
    /// waits for its lease to end.
    pub fn build(self) -> Result<ObjectCache<T>> {
        let name = self.settings.name.clone();
        logged(&name, "build", String::new, done, || {
            if let Some(fault) = self.fault() {
                return Err(set_error(ErrorKind::Configuration, &name, &fault));
            }
            let set = ObjectSet::open(self.settings, self.memory, (self.store)()?)?;
            self.sets.add(&set);
            Ok(ObjectCache::new(set, self.codec))
        })
    }

    fn fault(&self) -> Option<String> {
        let name = &self.settings.name;
        Some(if !(1..=MAX_SET_NAME_BYTES).contains(&name.len()) || name.contains('\0') {
            format!("needs a name of 1 to {MAX_SET_NAME_BYTES} bytes, with no NUL character")
        } else if let Some(fault) = self.memory.fault() {
            format!("cannot be built: {fault}")
        } else if self.settings.max_staleness.is_some_and(|span| !STALENESS_RANGE.contains(&span)) {
            "needs a max_staleness from 50 milliseconds to an hour".to_owned()
        } else if self.settings.max_store_size == Some(0) {
            "needs a max_store_size above 0; leave it out for no bound".to_owned()
        } else if u8::try_from(self.codec.name().len()).is_err() {
            "needs a codec whose name has at most 255 bytes".to_owned()
        } else {
            return None;
        })
    }
}

impl<T> fmt::Debug for ObjectCacheBuilder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObjectCacheBuilder")
            .field("name", &self.settings.name)
            .finish_non_exhaustive()
    }
}
