use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use daytank_manager::ObjectCache;
use daytank_model::{ErrorKind, MemoryStore};

use super::processes::{Process, World};
use super::{TestStore, get, put};

const SHORT: Duration = Duration::from_millis(50);
const LONG: Duration = Duration::from_secs(3600);

fn living(world: &World) -> Arc<Process> {
    let process = world.process();
    process.polls_by_itself.store(true, SeqCst);
    process
}

/// An owner that has "flushed" in the store and "unsaved" only in memory, and its successor.
fn taken_over(world: &World) -> [ObjectCache<String>; 2] {
    let old = world.process().builder().max_staleness(SHORT).build().unwrap();
    put(&old, "flushed", "old");
    old.flush().unwrap();
    put(&old, "unsaved", "old");
    let new = living(world).builder().max_staleness(LONG).build().unwrap();
    for key in ["flushed", "unsaved"] {
        put(&new, key, "new");
    }
    new.flush().unwrap();
    [old, new]
}

#[test]
fn a_holder_refuses_whoever_cannot_join_it_and_a_close_lets_them_in() {
    let cases = [
        (false, false, "already has an owner"),
        (false, true, "has an owner, so it cannot be shared"),
        (true, false, "is shared by other processes"),
    ];
    for (first_shares, second_shares, fault) in cases {
        let world = World::new();
        let open = |shares| {
            let builder = living(&world).builder().max_staleness(LONG);
            if shares { builder.shared() } else { builder }.build()
        };
        let first = open(first_shares).unwrap();
        put(&first, "a", "1");
        let error = open(second_shares).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Configuration);
        assert!(error.to_string().contains(fault), "{error}");
        assert_eq!(get(&first, "a").unwrap(), "1");
        if !first_shares {
            first.close().unwrap();
            assert_eq!(get(&open(second_shares).unwrap(), "a").unwrap(), "1");
        }
    }
}

#[test]
fn an_owner_takes_a_set_whose_sharers_are_gone() {
    let world = World::new();
    let sharer = world.process().builder().shared().max_staleness(SHORT).build().unwrap();
    put(&sharer, "a", "1");
    let owner = living(&world).builder().max_staleness(LONG).build().unwrap();
    assert!(sharer.put("a", &"2".into()).is_err());
    assert_eq!(get(&owner, "a").unwrap(), "1");
}

#[test]
fn a_paused_owner_does_not_serve_its_memory_past_its_lease() {
    let world = World::new();
    let [old, new] = taken_over(&world);
    world.clock.advance(SHORT);
    assert!(old.get("flushed").unwrap_err().to_string().contains("already has an owner"));
    assert_eq!(old.stats().in_memory, 0);
    new.close().unwrap();
    assert_eq!([get(&old, "flushed").unwrap(), get(&old, "unsaved").unwrap()], ["new", "new"]);
}

/// The clock stands still, as if the pause had come just after the check of the lease.
#[test]
fn a_paused_owner_cannot_overwrite_its_successors_objects() {
    type Write = fn(&ObjectCache<String>) -> daytank_model::Result<()>;
    let writes: [Write; 5] = [
        |old| old.flush(),
        |old| old.close(),
        |old| old.clear(),
        |old| old.remove("flushed"),
        |old| old.put("flushed", &"late".into()),
    ];
    for write in writes {
        let world = World::new();
        let [old, new] = taken_over(&world);
        assert!(write(&old).unwrap_err().to_string().contains("taken over"));
        drop(old);
        new.budget().set_limit(0).unwrap();
        new.sync().unwrap();
        assert_eq!([get(&new, "flushed").unwrap(), get(&new, "unsaved").unwrap()], ["new", "new"]);
    }
}

#[test]
fn an_outage_stops_hits_when_the_lease_ends_and_loses_nothing() {
    let world = World::new();
    let process = world.process();
    let owner = process.builder().build().unwrap();
    put(&owner, "a", "1");
    process.is_cut_off.store(true, SeqCst);
    world.clock.advance(Duration::from_secs(1));
    assert_eq!(get(&owner, "a").unwrap(), "1");
    world.clock.advance(Duration::from_secs(1));
    assert_eq!(owner.get("a").unwrap_err().kind(), ErrorKind::Unavailable);
    process.is_cut_off.store(false, SeqCst);
    assert_eq!(get(&owner, "a").unwrap(), "1");
}

#[test]
fn an_owner_starts_afresh_when_its_store_is_wiped() {
    let world = World::new();
    let owner = world.process().builder().build().unwrap();
    put(&owner, "a", "1");
    world.restore(MemoryStore::new());
    owner.sync().unwrap();
    assert_eq!(get(&owner, "a"), None);
    put(&owner, "a", "2");
    assert_eq!(owner.stats().items(), 1);
    drop(owner);
    assert_eq!(get(&world.process().builder().build().unwrap(), "a").unwrap(), "2");
}

#[test]
fn the_next_flush_or_close_reports_unsaved_objects_that_a_term_took_with_it() {
    for save in [ObjectCache::<String>::flush, ObjectCache::close] {
        for was_saved in [false, true] {
            let world = World::new();
            let owner = world.process().builder().build().unwrap();
            put(&owner, "a", "1");
            was_saved.then(|| owner.flush().unwrap());
            world.restore(MemoryStore::new());
            owner.sync().unwrap();
            let failure = save(&owner).err().map(|error| error.kind());
            assert_eq!(failure, (!was_saved).then_some(ErrorKind::Persistence));
            save(&owner).unwrap();
        }
    }
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let builder = || TestStore::new().builder();
    let cases = [
        (builder().shared(), "its store keeps no log"),
        (builder().max_staleness(Duration::ZERO), "needs a max_staleness"),
        (builder().max_staleness(Duration::MAX), "needs a max_staleness"),
    ];
    for (builder, fault) in cases {
        let error = builder.build().unwrap_err();
        assert!(error.kind() == ErrorKind::Configuration && error.to_string().contains(fault));
    }
}
