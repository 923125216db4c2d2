//! What `health` says of object caches.

use std::sync::Arc;
use std::time::Duration;

use daytank::extend::Tenure;
use daytank::{Clock, Daytank, MemoryStore, ObjectStore};
use daytank_testkit::{Backend, TestDatabase, backends, eventually};

const BOUND: Duration = Duration::from_millis(200);

#[test]
fn a_set_whose_store_fails_is_unhealthy_until_it_is_back_or_closed() {
    for (backend, is_shared) in backends().into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (database, clock) = (TestDatabase::new(backend), Clock::mock());
        let cache = Daytank::builder().url(database.url()).clock(clock.clone()).open().unwrap();
        let builder = cache.objects::<u8>("set").max_staleness(BOUND);
        let set = if is_shared { builder.shared() } else { builder }.build().unwrap();
        let standing = || {
            let health = cache.health();
            (health.is_current(), health.lag(), health.problem().is_some())
        };
        let healthy = (true, Duration::ZERO, false);
        let break_store = || {
            database.execute("ALTER TABLE __daytank_object_sets RENAME TO elsewhere");
            eventually(|| standing() == (true, Duration::ZERO, true));
            clock.advance(BOUND);
            assert_eq!(standing(), (false, BOUND, true));
        };
        assert_eq!(standing(), healthy);
        break_store();
        database.execute("ALTER TABLE elsewhere RENAME TO __daytank_object_sets");
        eventually(|| standing() == healthy);
        break_store();
        drop(set);
        eventually(|| standing() == healthy);
    }
}

#[test]
fn a_set_that_was_taken_over_is_unhealthy_until_it_can_be_taken_back() {
    let database = TestDatabase::new(Backend::Sqlite);
    let cache = Daytank::builder().url(database.url()).clock(Clock::mock()).open().unwrap();
    let store = Arc::new(MemoryStore::new());
    let set = cache.objects::<u8>("set").store(store.clone()).max_staleness(BOUND).build().unwrap();
    let control = store.control().unwrap();
    let own = control.head("set").unwrap().unwrap().0;
    let other = Tenure::new(own.term ^ 1, own.note.clone());
    assert!(control.swap("set", Some(&own), Some(&other)).unwrap());
    eventually(|| !cache.health().is_current() && cache.health().problem().is_some());
    assert!(cache.health().problem().unwrap().to_string().contains("taken over"));

    eventually(|| {
        control.swap("set", Some(&control.head("set").unwrap().unwrap().0), None).unwrap()
    });
    eventually(|| cache.health().is_current() && cache.health().problem().is_none());
    assert_eq!(control.head("set").unwrap(), None);
    set.put("key", &1).unwrap();
    assert!(cache.health().is_current() && control.head("set").unwrap().is_some());
}

#[test]
fn a_set_whose_new_owner_has_died_is_healthy_again() {
    let (database, clock) = (TestDatabase::new(Backend::Sqlite), Clock::mock());
    let cache = Daytank::builder().url(database.url()).clock(clock.clone()).open().unwrap();
    let store = Arc::new(MemoryStore::new());
    let _set =
        cache.objects::<u8>("set").store(store.clone()).max_staleness(BOUND).build().unwrap();
    let control = store.control().unwrap();
    let own = control.head("set").unwrap().unwrap().0;
    let other = Tenure::new(own.term ^ 1, own.note.clone());
    assert!(control.swap("set", Some(&own), Some(&other)).unwrap());
    eventually(|| control.head("set").unwrap().unwrap().0 != other);
    assert!(!cache.health().is_current());
    eventually(|| {
        clock.advance(BOUND / 4);
        cache.health().is_current()
    });
    assert_eq!(control.head("set").unwrap().unwrap().0.term, other.term);
}
