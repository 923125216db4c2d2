//! What a set has done: its counts, and word to the eviction listener.

use std::panic::{AssertUnwindSafe, catch_unwind};

use daytank_memory_cache::Counter;
use daytank_model::ObjectStats;
use parking_lot::Mutex;

use super::key::Key;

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

pub(super) type Listener = Box<dyn Fn(&str, ObjectEviction) + Send + Sync>;

#[derive(Clone, Copy)]
pub(super) enum Event {
    MemoryHit,
    StoreHit,
    Miss,
    Spill,
    Eviction,
}

pub(super) struct Events {
    name: String,
    counts: [Counter; 5],
    listener: Option<Listener>,
    unannounced: Mutex<Vec<(Key, ObjectEviction)>>,
}

impl Events {
    pub(super) fn new(name: &str, listener: Option<Listener>) -> Self {
        let (counts, unannounced) = Default::default();
        Self { name: name.to_owned(), counts, listener, unannounced }
    }

    #[inline]
    pub(super) fn count(&self, event: Event) {
        self.counts[event as usize].add(1);
    }

    pub(super) fn total(&self, event: Event) -> u64 {
        self.counts[event as usize].get()
    }

    /// Counts an eviction, and keeps it for [`Events::announce`].
    pub(super) fn record(&self, key: Key, eviction: ObjectEviction) {
        self.count(if eviction == ObjectEviction::Spilled {
            Event::Spill
        } else {
            Event::Eviction
        });
        if self.listener.is_some() {
            self.unannounced.lock().push((key, eviction));
        }
    }

    /// Tells the listener what has happened. The caller holds no lock, not even a key's.
    pub(super) fn announce(&self) {
        let Some(listener) = &self.listener else { return };
        let evictions = std::mem::take(&mut *self.unannounced.lock());
        for (key, eviction) in evictions {
            if catch_unwind(AssertUnwindSafe(|| listener(&key, eviction))).is_err() {
                log::error!("{:?}: the eviction listener panicked", self.name);
            }
        }
    }

    pub(super) fn stats(&self) -> ObjectStats {
        let mut stats = ObjectStats::default();
        stats.name.clone_from(&self.name);
        [stats.memory_hits, stats.store_hits, stats.misses, stats.spills, stats.evictions] =
            self.counts.each_ref().map(Counter::get);
        stats
    }

    pub(super) fn reset(&self) {
        self.counts.iter().for_each(Counter::reset);
    }
}
