use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, PoisonError};

use crate::{
    LogEntry, LogPosition, ObjectChange, ObjectStore, ObjectSummary, Result, SetControl,
    StoreUsage, StoredObject, Tenure, WriteGuard, Written,
};

/// An [`ObjectStore`] on the heap, for tests. It outlives the caches that use it, but not the process.
#[derive(Debug, Default)]
pub struct MemoryStore {
    sets: Mutex<HashMap<String, Set>>,
}

#[derive(Debug, Default)]
struct Set {
    objects: HashMap<String, StoredObject>,
    tenure: Option<Tenure>,
    log: VecDeque<LogEntry>,
}

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }

    fn with<T>(&self, name: &str, work: impl FnOnce(&mut Set) -> T) -> Result<T> {
        let mut sets = self.sets.lock().unwrap_or_else(PoisonError::into_inner);
        let set = sets.entry(name.to_owned()).or_default();
        let outcome = work(set);
        if set.objects.is_empty() && set.tenure.is_none() {
            sets.remove(name);
        }
        Ok(outcome)
    }
}

impl ObjectStore for MemoryStore {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        self.with(set, |set| set.objects.get(key).cloned())
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        self.with(set, |set| set.apply(changes))
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        self.with(set, |set| {
            for (key, object) in &set.objects {
                visit(ObjectSummary::new(key.clone(), object.value.len() as u64, object.meta));
            }
        })
    }

    fn clear(&self, set: &str) -> Result<()> {
        self.with(set, |set| set.objects = HashMap::new())
    }

    fn control(&self) -> Option<&dyn SetControl> {
        Some(self)
    }
}

impl SetControl for MemoryStore {
    fn head(&self, set: &str) -> Result<Option<(Tenure, LogPosition)>> {
        self.with(set, |set| set.tenure.clone().map(|tenure| (tenure, set.end())))
    }

    fn swap(&self, set: &str, old: Option<&Tenure>, new: Option<&Tenure>) -> Result<bool> {
        self.with(set, |set| {
            if set.tenure.as_ref() != old {
                return false;
            }
            if !new.is_some_and(|new| set.is_in(new.term)) {
                set.log.clear();
            }
            set.tenure = new.cloned();
            true
        })
    }

    fn log(&self, set: &str, from: u64) -> Result<Vec<LogEntry>> {
        self.with(set, |set| set.entries(from))
    }

    fn read_at(&self, set: &str, key: &str) -> Result<(Option<StoredObject>, LogPosition)> {
        self.with(set, |set| (set.objects.get(key).cloned(), set.end()))
    }

    fn write_in(
        &self,
        set: &str,
        guard: WriteGuard,
        changes: &[ObjectChange<'_>],
    ) -> Result<Option<Written>> {
        self.with(set, |set| {
            set.is_in(guard.term).then(|| {
                let later = guard.since.map(|since| set.entries(since + 1)).unwrap_or_default();
                let (changes, skipped) = guard.sift(changes, set.end().number, &later);
                let position = match changes[..] {
                    [] => None,
                    [only] => set.append(guard, Some(only.key())),
                    _ => set.append(guard, None),
                };
                Written { displaced: set.apply(&changes), skipped, position }
            })
        })
    }

    fn clear_in(&self, set: &str, guard: WriteGuard) -> Result<bool> {
        self.with(set, |set| {
            let is_current = set.is_in(guard.term);
            if is_current {
                set.objects = HashMap::new();
                set.append(guard, None);
            }
            is_current
        })
    }
}

impl Set {
    fn is_in(&self, term: u64) -> bool {
        self.tenure.as_ref().is_some_and(|tenure| tenure.term == term)
    }

    fn end(&self) -> LogPosition {
        self.log.back().map(|entry| entry.position).unwrap_or_default()
    }

    fn entries(&self, from: u64) -> Vec<LogEntry> {
        let start = self.log.partition_point(|entry| entry.position.number < from);
        self.log.range(start..).cloned().collect()
    }

    fn append(&mut self, guard: WriteGuard, key: Option<&str>) -> Option<LogPosition> {
        let position = LogPosition::new(self.end().number + 1, guard.stamp?);
        self.log.push_back(LogEntry::new(position, key.map(str::to_owned)));
        self.log.drain(..self.log.len().saturating_sub(guard.keep.max(1) as usize));
        Some(position)
    }

    fn apply(&mut self, changes: &[ObjectChange<'_>]) -> StoreUsage {
        let mut displaced = StoreUsage::default();
        for change in changes {
            let old = match *change {
                ObjectChange::Put(key, value, meta) => {
                    self.objects.insert(key.to_owned(), StoredObject::new(value.to_vec(), meta))
                }
                ObjectChange::Remove(key) => self.objects.remove(key),
                ObjectChange::Touch(key, meta) => {
                    if let Some(object) = self.objects.get_mut(key) {
                        object.meta = meta;
                    }
                    None
                }
            };
            if let Some(old) = old {
                displaced.add(old.value.len() as u64);
            }
        }
        displaced
    }
}
