//! Stand-ins for several processes on one store, which a test can cut off, pause and roll back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use daytank_manager::{ObjectCache, ObjectCacheBuilder};
use daytank_model::{
    Clock, Error, ErrorKind, LogEntry, LogPosition, MemoryStore, ObjectChange, ObjectStore,
    ObjectSummary, Result, SetControl, StoreUsage, StoredObject, Tenure, WriteGuard, Written,
};
use parking_lot::Mutex;

use super::SET;

/// The store, and a clock that only the test moves.
pub(super) struct World {
    store: Arc<Mutex<Arc<MemoryStore>>>,
    pub(super) clock: Clock,
}

/// One process's way to the store. Its background polls fail, so only calls renew its lease.
pub(super) struct Process {
    store: Arc<Mutex<Arc<MemoryStore>>>,
    clock: Clock,
    pub(super) is_cut_off: AtomicBool,
    pub(super) polls_by_itself: AtomicBool,
    after: Mutex<Option<(&'static str, Hook)>>,
}

type Hook = Box<dyn FnOnce() + Send>;

impl World {
    pub(super) fn new() -> Self {
        Self { store: Arc::default(), clock: Clock::mock() }
    }

    pub(super) fn process(&self) -> Arc<Process> {
        Arc::new(Process {
            store: self.store.clone(),
            clock: self.clock.clone(),
            is_cut_off: false.into(),
            polls_by_itself: false.into(),
            after: Mutex::default(),
        })
    }

    pub(super) fn sharer(&self) -> ObjectCache<String> {
        self.process().builder().shared().build().unwrap()
    }

    /// A copy of the store as it is now.
    pub(super) fn backup(&self) -> MemoryStore {
        let (store, copy, mut keys) = (self.store.lock().clone(), MemoryStore::new(), Vec::new());
        let (tenure, _) = store.head(SET).unwrap().unwrap();
        copy.swap(SET, None, Some(&tenure)).unwrap();
        for entry in store.log(SET, 0).unwrap() {
            let mut guard = WriteGuard::new(tenure.term);
            guard.stamp = Some(entry.position.stamp);
            copy.write_in(SET, guard, &[ObjectChange::Remove(&entry.key.unwrap())]).unwrap();
        }
        store.scan(SET, &mut |object| keys.push(object.key)).unwrap();
        for key in keys {
            let row = store.read(SET, &key).unwrap().unwrap();
            copy.write(SET, &[ObjectChange::Put(&key, &row.value, row.meta)]).unwrap();
        }
        copy
    }

    pub(super) fn restore(&self, backup: MemoryStore) {
        *self.store.lock() = Arc::new(backup);
    }
}

impl Process {
    pub(super) fn builder(self: &Arc<Self>) -> ObjectCacheBuilder<String> {
        ObjectCache::builder(SET, self.clone()).clock(self.clock.clone())
    }

    /// Runs `hook` between the store's answer to the next such call and the cache's getting it.
    pub(super) fn after(&self, call: &'static str, hook: impl FnOnce() + Send + 'static) {
        *self.after.lock() = Some((call, Box::new(hook)));
    }

    fn call<T>(&self, name: &str, call: impl FnOnce(&MemoryStore) -> Result<T>) -> Result<T> {
        let thread = std::thread::current();
        let is_background = matches!(thread.name(), Some("daytank-lease" | "daytank-objects"));
        if self.is_cut_off.load(SeqCst) || (is_background && !self.polls_by_itself.load(SeqCst)) {
            return Err(Error::new(ErrorKind::Unavailable, "the network is down"));
        }
        let store = self.store.lock().clone();
        let outcome = call(&store);
        let hook = self.after.lock().take_if(|(wanted, _)| *wanted == name);
        if let Some((_, hook)) = hook {
            hook();
        }
        outcome
    }
}

impl ObjectStore for Process {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        self.call("read", |store| store.read(set, key))
    }

    fn write(&self, _: &str, _: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        panic!("a write without a guard")
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        self.call("scan", |store| store.scan(set, visit))
    }

    fn clear(&self, _: &str) -> Result<()> {
        panic!("a clear without a guard")
    }

    fn usage(&self, set: &str) -> Result<StoreUsage> {
        self.call("usage", |store| store.usage(set))
    }

    fn control(&self) -> Option<&dyn SetControl> {
        Some(self)
    }
}

impl SetControl for Process {
    fn head(&self, set: &str) -> Result<Option<(Tenure, LogPosition)>> {
        self.call("head", |store| store.head(set))
    }

    fn swap(&self, set: &str, old: Option<&Tenure>, new: Option<&Tenure>) -> Result<bool> {
        self.call("swap", |store| store.swap(set, old, new))
    }

    fn log(&self, set: &str, from: u64) -> Result<Vec<LogEntry>> {
        self.call("log", |store| store.log(set, from))
    }

    fn read_at(&self, set: &str, key: &str) -> Result<(Option<StoredObject>, LogPosition)> {
        self.call("read", |store| store.read_at(set, key))
    }

    fn write_in(
        &self,
        set: &str,
        guard: WriteGuard,
        changes: &[ObjectChange<'_>],
    ) -> Result<Option<Written>> {
        self.call("write", |store| store.write_in(set, guard, changes))
    }

    fn clear_in(&self, set: &str, guard: WriteGuard) -> Result<bool> {
        self.call("write", |store| store.clear_in(set, guard))
    }
}
