use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{ObjectChange, ObjectStore, ObjectSummary, Result, StoreUsage, StoredObject};

/// An [`ObjectStore`] on the heap, for tests. It outlives the caches that use it, but not the process.
#[derive(Debug, Default)]
pub struct MemoryStore {
    sets: Mutex<Sets>,
}

type Sets = HashMap<String, HashMap<String, StoredObject>>;

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }

    fn sets(&self) -> MutexGuard<'_, Sets> {
        self.sets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ObjectStore for MemoryStore {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        Ok(self.sets().get(set).and_then(|objects| objects.get(key)).cloned())
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        let mut sets = self.sets();
        let objects = sets.entry(set.to_owned()).or_default();
        let mut displaced = StoreUsage::default();
        for change in changes {
            let old = match *change {
                ObjectChange::Put(key, value, meta) => {
                    objects.insert(key.to_owned(), StoredObject::new(value.to_vec(), meta))
                }
                ObjectChange::Remove(key) => objects.remove(key),
                ObjectChange::Touch(key, meta) => {
                    if let Some(object) = objects.get_mut(key) {
                        object.meta = meta;
                    }
                    None
                }
            };
            if let Some(old) = old {
                displaced.add(old.value.len() as u64);
            }
        }
        Ok(displaced)
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        for (key, object) in self.sets().get(set).into_iter().flatten() {
            visit(ObjectSummary::new(key.clone(), object.value.len() as u64, object.meta));
        }
        Ok(())
    }

    fn clear(&self, set: &str) -> Result<()> {
        self.sets().remove(set);
        Ok(())
    }
}
