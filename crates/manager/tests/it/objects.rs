//! The object cache, over a store that a test can fail and pause.

mod codecs;
mod expiry;
mod failures;
mod model;
mod owners;
mod processes;
mod races;
mod shared_sets;
mod tiers;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use daytank_manager::{ObjectCache, ObjectCacheBuilder, ObjectEviction};
use daytank_model::{
    Error, ErrorKind, MemoryStore, ObjectChange, ObjectStore, ObjectSummary, Result, StoreUsage,
    StoredObject,
};
use parking_lot::Mutex;

const SET: &str = "set";

#[derive(Default)]
struct TestStore {
    inner: MemoryStore,
    fault: Mutex<Option<Fault>>,
    pause: Mutex<Option<(Call, SyncSender<()>)>>,
    calls: AtomicUsize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// Writes fail and do nothing.
    Refuse,
    /// Writes are applied, and then fail.
    LoseReply,
    Panic,
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Read,
    Write,
    Scan,
}

/// A call that is stopped just after a read or scan, or just before a write.
struct Pause(Receiver<()>);

type Evictions = Arc<Mutex<Vec<(String, ObjectEviction)>>>;

impl TestStore {
    fn new() -> Arc<Self> {
        Arc::default()
    }

    fn builder(self: &Arc<Self>) -> ObjectCacheBuilder<String> {
        ObjectCache::builder(SET, self.clone())
    }

    fn fail(&self, fault: Option<Fault>) {
        *self.fault.lock() = fault;
    }

    fn pause_next(&self, call: Call) -> Pause {
        let (sender, receiver) = sync_channel(0);
        *self.pause.lock() = Some((call, sender));
        Pause(receiver)
    }

    /// What the next run would find if the process were killed now.
    fn after_a_kill(&self) -> Arc<Self> {
        let (copy, mut keys) = (Self::new(), Vec::new());
        self.inner.scan(SET, &mut |object| keys.push(object.key)).unwrap();
        for key in keys {
            if let Some(row) = self.inner.read(SET, &key).unwrap() {
                copy.inner.write(SET, &[ObjectChange::Put(&key, &row.value, row.meta)]).unwrap();
            }
        }
        copy
    }

    fn rows(&self) -> StoreUsage {
        self.inner.usage(SET).unwrap()
    }

    fn reach(&self, call: Call) {
        self.calls.fetch_add(1, SeqCst);
        let pause = self.pause.lock().take_if(|(wanted, _)| *wanted == call);
        if let Some((_, sender)) = pause {
            let _ = sender.send(()).and_then(|()| sender.send(()));
        }
    }

    fn change<T>(&self, apply: impl FnOnce() -> Result<T>) -> Result<T> {
        self.reach(Call::Write);
        let fault = *self.fault.lock();
        match fault {
            None => return apply(),
            Some(Fault::Refuse) => {}
            Some(Fault::LoseReply) => drop(apply()),
            Some(Fault::Panic) => panic!("the store has a bug"),
        }
        Err(Error::new(ErrorKind::Persistence, "the disk is full"))
    }
}

impl ObjectStore for TestStore {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        self.inner.read(set, key).inspect(|_| self.reach(Call::Read))
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        self.change(|| self.inner.write(set, changes))
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        self.inner.scan(set, visit).inspect(|()| self.reach(Call::Scan))
    }

    fn clear(&self, set: &str) -> Result<()> {
        self.change(|| self.inner.clear(set))
    }
}

impl Pause {
    /// Waits until the call has stopped. Dropping the pause lets it go on.
    fn reached(&self) {
        self.0.recv().unwrap();
    }
}

fn put(cache: &ObjectCache<String>, key: &str, value: &str) {
    cache.put(key, &value.to_owned()).unwrap();
}

fn get(cache: &ObjectCache<String>, key: &str) -> Option<String> {
    cache.get(key).unwrap()
}

/// The keys in memory and those in the store, each run together.
fn tiers(cache: &ObjectCache<String>) -> [String; 2] {
    let keys = cache.stats_with_keys().unwrap().keys.unwrap();
    [true, false].map(|tier| keys.iter().filter(|k| k.in_memory == tier).map(|k| &*k.key).collect())
}

fn listening(builder: ObjectCacheBuilder<String>) -> (ObjectCache<String>, Evictions) {
    let evictions = Evictions::default();
    let heard = evictions.clone();
    let builder = builder.on_eviction(move |key, cause| heard.lock().push((key.to_owned(), cause)));
    (builder.build().unwrap(), evictions)
}
