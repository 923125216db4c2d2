//! A set of objects that all share, and one that they contend to own. Each object is a stamp.

use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Result, ensure};
use daytank::{Daytank, ObjectCache};
use fastrand::Rng;

use super::{Worker, setup};
use crate::torture::history::{Event, Lookup, ObjectEvent, Set, Sight, now};
use crate::torture::mechanism::Mechanism;
use crate::torture::persist;

/// How many keys are in use at a time.
const KEYS: i64 = 8;
/// Room for about half of them.
const MEMORY: u64 = 1500;

pub(super) struct Objects<'w> {
    worker: &'w Worker,
    /// It has no tables, so that its `health` speaks for the objects alone.
    daytank: Daytank,
    shared: OnceLock<ObjectCache<i64>>,
}

impl<'w> Objects<'w> {
    pub(super) fn open(worker: &'w Worker) -> Result<Self> {
        let daytank = setup::connect(&worker.plan).pool_size(3).open()?;
        Ok(Self { worker, daytank, shared: OnceLock::new() })
    }

    /// Works on the shared set until the worker is calm.
    pub(super) fn share(&self, mut rng: Rng) {
        while self.rest(&mut rng) {
            let _ = self.shared().and_then(|objects| match rng.u8(..32) {
                0 => {
                    let start = now();
                    self.worker.attempt("sync objects", objects.sync())?;
                    self.record(ObjectEvent::Synced { start, end: now() });
                    Ok(())
                }
                _ => self.get_or_write(objects, Set::Shared, &mut rng),
            });
        }
    }

    /// Tries to own the other set, works on it for a while, and gives it up, until the worker is calm.
    pub(super) fn contend(&self, mut rng: Rng) {
        while self.rest(&mut rng) {
            if let Ok(objects) = self.build(Set::Owned) {
                let until = now() + rng.u64(..4_000_000_000);
                while now() < until && self.rest(&mut rng) {
                    // Each call records its own failure, and an owner may get its set back.
                    let _ = match rng.u8(..16) {
                        0 => self.save("flush", objects.flush()),
                        _ => self.get_or_write(&objects, Set::Owned, &mut rng),
                    };
                }
                let _ = self.save("close", objects.close());
            }
            std::thread::sleep(Duration::from_millis(rng.u64(..600)));
        }
    }

    pub(super) fn measure(&self) {
        let Some(shared) = self.shared.get() else { return };
        if !self.worker.examine_health("objects", || self.daytank.health()) {
            self.worker.note(Mechanism::ObjectsUnhealthy, 1);
        }
        let stats = shared.stats();
        self.worker.note_total(Mechanism::ObjectHit, stats.memory_hits);
        self.worker.note_total(Mechanism::ObjectFromStore, stats.store_hits);
    }

    /// Reads the keys that were in use lately, with no `sync` first.
    pub(super) fn audit(&self) -> Result<()> {
        let first = first_key();
        for key in first - KEYS..first + KEYS {
            persist(|| Ok(self.get(self.shared()?, Set::Shared, key)?))?;
        }
        persist(|| {
            let health = self.daytank.health();
            ensure!(health.is_current(), "the objects do not recover: {health:?}");
            Ok(())
        })
    }

    /// Says whether to go on. No pace lets the objects crowd out the tables.
    fn rest(&self, rng: &mut Rng) -> bool {
        let longest = self.worker.plan.pause_ms.max(5) * 2000;
        std::thread::sleep(Duration::from_micros(rng.u64(..longest)));
        !self.worker.is_calm()
    }

    fn shared(&self) -> daytank::Result<&ObjectCache<i64>> {
        if let Some(shared) = self.shared.get() {
            return Ok(shared);
        }
        self.build(Set::Shared).map(|built| self.shared.get_or_init(|| built))
    }

    fn build(&self, set: Set) -> daytank::Result<ObjectCache<i64>> {
        let builder = self.daytank.objects(&format!("{set:?}")).max_memory(MEMORY);
        let builder = builder.max_staleness(self.worker.plan.settings().max_staleness);
        let builder = if set == Set::Shared { builder.shared() } else { builder };
        self.worker.attempt("open objects", builder.build())
    }

    fn get_or_write(
        &self,
        objects: &ObjectCache<i64>,
        set: Set,
        rng: &mut Rng,
    ) -> daytank::Result<()> {
        let key = first_key() + rng.i64(0..KEYS);
        let stamp = match rng.u8(..32) {
            0 => None,
            1..5 => Some(self.worker.new_stamp()),
            _ => return self.get(objects, set, key),
        };
        self.record(ObjectEvent::Began { set, key, stamp, at: now() });
        let outcome = match stamp {
            Some(stamp) => objects.put(&key.to_string(), &stamp),
            None => objects.remove(&key.to_string()),
        };
        self.worker.attempt("write an object", outcome)?;
        self.record(ObjectEvent::Done { set, at: now() });
        Ok(())
    }

    fn get(&self, objects: &ObjectCache<i64>, set: Set, key: i64) -> daytank::Result<()> {
        let start = now();
        let stamp = self.worker.attempt("get an object", objects.get(&key.to_string()))?;
        self.worker.recorder.saw(Sight::Object(Lookup { set, key, start, end: now(), stamp }));
        if stamp.is_some_and(|stamp| !self.worker.has_made(stamp)) {
            let is_shared = set == Set::Shared;
            let seen = if is_shared { Mechanism::SharedObject } else { Mechanism::InheritedObject };
            self.worker.note(seen, 1);
        }
        Ok(())
    }

    fn save(&self, call: &str, outcome: daytank::Result<()>) -> daytank::Result<()> {
        self.record(ObjectEvent::Flushed { at: now(), has_succeeded: outcome.is_ok() });
        self.worker.attempt(call, outcome)
    }

    fn record(&self, event: ObjectEvent) {
        self.worker.recorder.record(Event::Object(event));
    }
}

/// The keys move on every two seconds, since a write that failed excuses its key's answer for good.
fn first_key() -> i64 {
    (now() / 2_000_000_000) as i64
}
