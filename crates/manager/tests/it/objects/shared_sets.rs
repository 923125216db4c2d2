use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use daytank_manager::ObjectCache;
use daytank_model::{Error, ErrorKind, MemoryStore, Result};
use fastrand::Rng;

use super::processes::World;
use super::{get, put, tiers};

const BOUND: Duration = Duration::from_secs(1);

type Write = fn(&ObjectCache<String>) -> Result<()>;

/// Each kind of write to "a", and what it leaves there.
const WRITES: [(Write, Option<&str>); 3] = [
    (|cache| cache.put("a", &"new".into()), Some("new")),
    (|cache| cache.remove("a"), None),
    (|cache| cache.clear(), None),
];

#[test]
fn a_write_reaches_the_others_within_the_bound_and_spares_other_copies() {
    for (at, (write, expected)) in WRITES.into_iter().enumerate() {
        let world = World::new();
        let [reader, writer] = [world.sharer(), world.sharer()];
        put(&reader, "a", "old");
        put(&reader, "b", "old");
        assert_eq!(get(&writer, "a").unwrap(), "old");
        write(&writer).unwrap();
        assert_eq!(get(&writer, "a").as_deref(), expected);
        assert_eq!(get(&reader, "a").unwrap(), "old");
        world.clock.advance(BOUND);
        assert_eq!(get(&reader, "a").as_deref(), expected);
        assert_eq!(tiers(&reader)[0], ["ab", "b", ""][at]);
    }
}

#[test]
fn a_lease_runs_from_the_start_of_its_poll_and_an_outage_is_an_error() {
    let world = World::new();
    let (process, writer) = (world.process(), world.sharer());
    let reader = process.builder().shared().build().unwrap();
    put(&reader, "a", "old");
    let clock = world.clock.clone();
    process.after("log", move || {
        put(&writer, "a", "new");
        clock.advance(BOUND);
    });
    reader.sync().unwrap();
    process.is_cut_off.store(true, SeqCst);
    assert_eq!(reader.get("a").unwrap_err().kind(), ErrorKind::Unavailable);
    process.is_cut_off.store(false, SeqCst);
    assert_eq!(get(&reader, "a").unwrap(), "new");
}

#[test]
fn an_answer_that_an_invalidation_overtakes_is_not_kept() {
    for (call, (write, expected)) in WRITES.into_iter().flat_map(|it| [("read", it), ("write", it)])
    {
        let world = World::new();
        let (process, writer) = (world.process(), world.sharer());
        let reader = process.builder().shared().build().unwrap();
        put(&writer, "a", "old");
        let follower = reader.clone();
        process.after(call, move || write(&writer).and_then(|()| follower.sync()).unwrap());
        match call {
            "read" => assert_eq!(get(&reader, "a").unwrap(), "old"),
            _ => put(&reader, "a", "old"),
        }
        assert_eq!(get(&reader, "a").as_deref(), expected);
    }
}

#[test]
fn another_process_overtakes_a_computation_whether_or_not_that_is_heard_in_time() {
    for (is_heard, (write, expected)) in WRITES.into_iter().flat_map(|it| [(true, it), (false, it)])
    {
        let world = World::new();
        let [filler, writer] = [world.sharer(), world.sharer()];
        let computed = filler.get_or_insert_with("a", || {
            write(&writer)?;
            is_heard.then(|| filler.sync()).transpose().map(|_| "stale".into())
        });
        assert_eq!(computed.unwrap(), "stale");
        assert_eq!(get(&filler, "a").as_deref(), expected);
    }
}

#[test]
fn earlier_writes_and_those_of_other_keys_do_not_void_a_computation() {
    let world = World::new();
    let [filler, writer] = [world.sharer(), world.sharer()];
    writer.clear().unwrap();
    writer.remove("a").unwrap();
    let compute = || {
        (0..5000).for_each(|round| {
            put(&writer, "b", "other");
            (round % 1000 == 0).then(|| filler.sync().unwrap());
        });
        Ok::<_, Error>("fresh".to_owned())
    };
    filler.get_or_insert_with("a", compute).unwrap();
    assert_eq!(get(&writer, "a").unwrap(), "fresh");
}

#[test]
fn a_cursor_that_was_pruned_or_wiped_drops_everything() {
    let world = World::new();
    let [reader, writer] = [world.sharer(), world.sharer()];
    put(&reader, "a", "old");
    reader.sync().unwrap();
    put(&writer, "a", "new");
    (0..5000).for_each(|_| put(&writer, "b", "noise"));
    world.clock.advance(BOUND);
    assert_eq!(get(&reader, "a").unwrap(), "new");

    world.restore(MemoryStore::new());
    put(&writer, "b", "afterwards");
    world.clock.advance(BOUND);
    assert_eq!([get(&reader, "a"), get(&reader, "b")], [None, Some("afterwards".into())]);
}

#[test]
fn a_store_that_goes_back_in_time_takes_the_copies_of_lost_writes_with_it() {
    // The log may end before the lost entry's number, at it, or past it.
    for (later_writes, was_followed) in (0..3).flat_map(|it| [(it, true), (it, false)]) {
        let world = World::new();
        let reader = world.sharer();
        put(&reader, "a", "kept");
        reader.sync().unwrap();
        let backup = world.backup();
        put(&reader, "a", "lost");
        was_followed.then(|| reader.sync().unwrap());
        world.restore(backup);
        let writer = world.sharer();
        (0..later_writes).for_each(|_| put(&writer, "b", "noise"));
        get(&reader, "b");
        world.clock.advance(BOUND);
        assert_eq!(get(&reader, "a").unwrap(), "kept");
    }
}

#[test]
fn neither_a_purge_nor_a_flush_harms_what_another_process_has_put_since() {
    let world = World::new();
    let (process, writer) = (world.process(), world.sharer());
    let tidier = process.builder().shared().build().unwrap();
    tidier.put_with_time_to_live("a", &"old".into(), BOUND).unwrap();
    get(&tidier, "a");
    tidier.sync().unwrap();
    put(&writer, "a", "new");
    tidier.flush().unwrap();

    tidier.put_with_time_to_live("b", &"old".into(), BOUND).unwrap();
    tidier.put_with_time_to_live("c", &"old".into(), BOUND).unwrap();
    world.clock.advance(BOUND);
    process.after("scan", move || put(&writer, "b", "new"));
    tidier.purge().unwrap();
    assert_eq!(tidier.stats().items(), 2);
    let newcomer = world.sharer();
    assert_eq!([get(&newcomer, "a").unwrap(), get(&newcomer, "b").unwrap()], ["new", "new"]);
}

#[test]
fn a_noted_read_of_a_replaced_value_does_not_decide_when_the_new_one_expires() {
    let (short, long) = (BOUND / 4, BOUND * 100);
    for (old_life, new_life, expected) in [(short, long, Some("new")), (long, short, None)] {
        let world = World::new();
        let [reader, writer] = [world.sharer(), world.sharer()];
        reader.put_with_time_to_live("a", &"old".into(), old_life).unwrap();
        writer.put_with_time_to_live("a", &"new".into(), new_life).unwrap();
        world.clock.advance(BOUND / 10);
        assert_eq!(get(&reader, "a").unwrap(), "old");
        reader.budget().set_limit(0).unwrap();
        world.clock.advance(short);
        assert_eq!(get(&reader, "a").as_deref(), expected);
    }
}

#[test]
fn the_bound_on_the_store_counts_every_process() {
    let world = World::new();
    let open = || world.process().builder().shared().max_store_size(3500).build().unwrap();
    let caches = [open(), open()];
    for (at, key) in ["a", "b", "c", "d", "e"].into_iter().enumerate() {
        world.clock.advance(BOUND);
        put(&caches[at % 2], key, &"x".repeat(1000));
    }
    caches[0].purge().unwrap();
    caches[1].flush().unwrap();
    assert_eq!(tiers(&open()), ["", "cde"]);
}

#[test]
fn no_process_reads_a_value_older_than_a_write_that_it_has_synced_with() {
    let world = World::new();
    let open = |entries| {
        let process = world.process();
        process.polls_by_itself.store(true, SeqCst);
        process.builder().shared().max_entries(entries).build().unwrap()
    };
    let (caches, finished) = ([open(2), open(8)], <[AtomicU64; 4]>::default());
    let work = |thread: usize| {
        let (cache, mut random) = (&caches[thread % 2], Rng::with_seed(thread as u64));
        for version in 1..1500 {
            put(cache, &thread.to_string(), &version.to_string());
            finished[thread].store(version, SeqCst);
            let any = random.usize(..finished.len());
            let least = finished[any].load(SeqCst);
            // A thread of the same process needs no poll.
            (any % 2 != thread % 2).then(|| cache.sync().unwrap());
            assert!(get(cache, &any.to_string()).map_or(0, |it| it.parse().unwrap()) >= least);
            (random.u8(..) < 8).then(|| cache.flush().unwrap());
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|thread| _ = scope.spawn(move || work(thread))));
}
