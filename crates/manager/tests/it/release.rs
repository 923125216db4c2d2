//! Threads end with the last handle, and a child of `fork` is told that it has none.

use std::sync::Arc;
use std::time::Duration;

use daytank_manager::{
    Loading, Manager, ManagerSettings, ObjectCache, QueryResults, QuerySettings, TableCache,
    TableParts,
};
use daytank_model::{Clock, MemoryStore, Result};
use daytank_testkit::{ChildProcess, Role, eventually};

use crate::mock_log::MockLog;
use crate::mock_table::{BY_GROUP, Item, MockTable, item};

/// Caches that between them start every kind of thread but the snapshot timer.
struct Caches {
    manager: Manager,
    table: TableCache<Item>,
    queries: QueryResults,
    objects: ObjectCache<u32>,
}

fn open(clock: &Clock) -> Caches {
    let (log, source) = (Arc::new(MockLog::default()), MockTable::new(3, |_| Ok(())));
    let mut settings = ManagerSettings::default();
    (settings.feed, settings.clock) = (Some(log.clone() as _), clock.clone());
    let (manager, mut parts) =
        (Manager::new(settings).unwrap(), TableParts::new(Arc::new(source.clone())));
    (parts.keys, parts.writer) = (Some(log as _), Some(Arc::new(source) as _));
    let table = manager.table(|| Ok(parts)).loading(Loading::Lazy).preload_first([1]);
    let table = table.max_entries(10).watch().build().unwrap();
    table.wait_loaded(Duration::MAX).unwrap();
    let mut settings = QuerySettings::default();
    settings.watch();
    let queries = QueryResults::new(&manager, settings).unwrap();
    let objects = ObjectCache::builder("set", Arc::new(MemoryStore::new())).clock(clock.clone());
    Caches { manager, table, queries, objects: objects.build().unwrap() }
}

/// Runs a test in a process of its own, where no other test has threads or holds locks.
fn alone(test: fn()) {
    match Role::current() {
        Some(_) => test(),
        None => ChildProcess::spawn("alone", "").join(),
    }
}

#[test]
fn no_thread_outlives_the_last_handle() {
    alone(|| {
        let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
        let before = threads();
        let caches = open(&Clock::system());
        assert!(threads() >= before + 6);
        drop(caches);
        (0..200).for_each(|_| drop(open(&Clock::system())));
        eventually(|| threads() == before);
    });
}

#[test]
fn a_child_of_fork_gets_errors_and_can_open_its_own_caches() {
    alone(|| {
        let clock = Clock::mock();
        let caches = open(&clock);
        caches.objects.put("held", &1).unwrap();
        query(&caches, "held").unwrap();
        match fork::fork().unwrap() {
            fork::Fork::Parent(child) => assert_eq!(fork::waitpid(child).unwrap(), 0),
            fork::Fork::Child => {
                let run = std::panic::AssertUnwindSafe(|| in_the_child(caches, &clock));
                std::process::exit(std::panic::catch_unwind(run).is_err().into());
            }
        }
    });
}

fn query(caches: &Caches, key: &str) -> Result<Arc<[u32]>> {
    caches.queries.get_or_load(key.to_owned(), || Ok((vec![1], vec!["items".to_owned()])))
}

fn in_the_child(caches: Caches, clock: &Clock) {
    #[track_caller]
    fn refused<T>(outcome: Result<T>) {
        let error = outcome.err().expect("an error");
        assert!(error.to_string().contains("did not survive the fork"), "{error}");
    }
    let Caches { manager, table, objects, .. } = &caches;
    assert!(table.get(&1).unwrap().is_some(), "a hit within the bound is right");
    refused(table.get(&2));
    refused(table.get_by(BY_GROUP, 0));
    refused(table.get_all());
    refused(table.iter().next().unwrap());
    refused(table.save(&item(1, 1, 1)));
    refused(table.wait_loaded(Duration::MAX));
    refused(table.reload());
    refused(table.verify());
    refused(manager.sync());
    refused(manager.transaction(|| unreachable!(), |_| Ok(())));
    refused(manager.table::<Item>(|| unreachable!()).build());
    refused(query(&caches, "new"));
    refused(objects.get("new"));
    refused(objects.get_or_insert_with("new", || Ok(1)));
    refused(objects.put("held", &2));
    refused(objects.remove("held"));
    refused(objects.flush());
    refused(objects.close());

    clock.advance(Duration::from_secs(5));
    refused(table.get(&1));
    refused(query(&caches, "held"));
    refused(objects.get("held"));
    drop(caches);
    assert_eq!(open(clock).table.get_all().unwrap().len(), 3);
}
