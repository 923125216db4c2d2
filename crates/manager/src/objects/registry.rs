use std::sync::{Arc, Weak};

use daytank_model::{ObjectStats, Result};
use parking_lot::Mutex;

use super::set::ObjectSet;
use crate::coherence::Health;

/// A group of object caches whose statistics are reported together. It keeps none of them open.
#[derive(Clone, Debug, Default)]
pub struct ObjectSets(Arc<Mutex<Vec<Weak<ObjectSet>>>>);

impl ObjectSets {
    /// The totals of each open cache, sorted by name.
    pub fn stats(&self) -> Vec<ObjectStats> {
        self.open().iter().map(|set| set.stats()).collect()
    }

    /// The same with every key's figures, which take a scan of each store.
    pub fn stats_with_keys(&self) -> Result<Vec<ObjectStats>> {
        self.open().iter().map(|set| set.stats_with_keys()).collect()
    }

    /// Adds how each open cache stands to the health of the other caches. This takes no I/O.
    pub fn health(&self, mut others: Health) -> Health {
        self.open().iter().for_each(|set| set.ownership().add_to(&mut others));
        others
    }

    pub(super) fn add(&self, set: &Arc<ObjectSet>) {
        let mut sets = self.0.lock();
        sets.retain(|set| set.strong_count() > 0);
        sets.push(Arc::downgrade(set));
    }

    fn open(&self) -> Vec<Arc<ObjectSet>> {
        let mut sets: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        sets.retain(|set| set.ownership().locks().is_open());
        sets.sort_by(|a, b| a.name().cmp(b.name()));
        sets
    }
}
