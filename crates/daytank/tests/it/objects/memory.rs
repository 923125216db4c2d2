#![cfg(target_os = "linux")]

use std::sync::Arc;

use daytank::extend::{ObjectChange, ObjectSummary, StoreUsage, StoredObject};
use daytank::{Daytank, MemoryStore, ObjectCache, ObjectStore, Result};
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, backends};

const BUDGET: u64 = 8 << 20;

/// Keeps only the objects that were put last, so that it adds nothing to what is measured.
#[derive(Default)]
struct Forgetful(MemoryStore);

impl ObjectStore for Forgetful {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        self.0.read(set, key)
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        if changes.iter().any(|change| matches!(change, ObjectChange::Put(..))) {
            self.0.clear(set)?;
        }
        self.0.write(set, changes)
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        self.0.scan(set, visit)
    }

    fn clear(&self, set: &str) -> Result<()> {
        self.0.clear(set)
    }
}

#[test]
fn under_churn_the_process_levels_off_near_the_budget() {
    let Some(role) = Role::current() else {
        for backend in backends() {
            ChildProcess::spawn("large objects", TestDatabase::new(backend).url()).join();
        }
        let database = TestDatabase::new(Backend::Sqlite);
        return ChildProcess::spawn("many keys", database.url()).join();
    };
    let cache = Daytank::open(role.argument()).unwrap();
    let builder = cache.objects("churn").max_memory(BUDGET);
    // A leak for each key shows only over many keys, which would take a database too long.
    let (builder, size, lap) = match role.name() {
        "many keys" => (builder.store(Arc::new(Forgetful::default())), 100, 12_000),
        _ => (builder, 40_000, 120),
    };
    let objects = builder.build().unwrap();
    let before = resident_bytes();
    let growth = [0, 1, 2, 3, 4, 5].map(|number| {
        churn(&objects, number * lap..(number + 1) * lap, size, 2 * lap);
        resident_bytes().saturating_sub(before)
    });
    assert!(objects.stats().spills > 0 && objects.budget().used() <= BUDGET);
    // The rest is the database's buffers, and what the allocator keeps. A server's rows are read
    // on another thread, for which glibc grows a second arena.
    let slack = if role.argument().contains("://") { BUDGET } else { 0 };
    assert!(growth[5] < BUDGET * 7 / 4 + slack, "{growth:?}");
    assert!(growth[5] < growth[3] + BUDGET / 4, "{growth:?}");
}

/// Puts and reads new keys, and removes each one `window` steps later.
fn churn(objects: &ObjectCache<String>, steps: std::ops::Range<u64>, size: usize, window: u64) {
    for step in steps {
        let key = step.to_string();
        objects.get_or_insert_with(&key, || Ok::<_, daytank::Error>("x".repeat(size))).unwrap();
        assert!(objects.get(&key).unwrap().is_some());
        objects.remove(&step.wrapping_sub(window).to_string()).unwrap();
    }
}

fn resident_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
}
