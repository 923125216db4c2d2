use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::scope;
use std::time::Duration;

use daytank_manager::ObjectCache;
use daytank_model::{Clock, Error, Result};

use super::{Call, TestStore, get, put};

#[test]
fn concurrent_callers_share_one_computation_even_after_a_panic() {
    for entries in [0, 8] {
        let cache = TestStore::new().builder().max_entries(entries).build().unwrap();
        let (runs, arrived) = (AtomicU64::new(0), AtomicU64::new(0));
        let compute = || {
            while arrived.load(SeqCst) < 8 {
                std::thread::yield_now();
            }
            assert!(runs.fetch_add(1, SeqCst) > 0, "the first computation panics");
            Ok::<_, Error>("value".to_owned())
        };
        let call = || {
            arrived.fetch_add(1, SeqCst);
            cache.get_or_insert_with("a", compute).unwrap()
        };
        let answers: Vec<_> = scope(|scope| {
            [call; 8].map(|call| scope.spawn(call)).into_iter().flat_map(|t| t.join()).collect()
        });
        assert_eq!((answers, runs.load(SeqCst)), (vec!["value".to_owned(); 7], 2));
    }
}

#[test]
fn a_write_that_overtakes_a_computation_wins() {
    type Write = fn(&ObjectCache<String>) -> Result<()>;
    let writes: [(Write, _); 3] = [
        (|cache| cache.put("a", &"put".into()), Some("put")),
        (|cache| cache.remove("a"), None),
        (|cache| cache.clear(), None),
    ];
    for (write, expected) in writes {
        let cache = TestStore::new().builder().build().unwrap();
        let computed = cache.get_or_insert_with("a", || write(&cache).map(|()| "stale".into()));
        assert_eq!(computed.unwrap(), "stale");
        assert_eq!(get(&cache, "a").as_deref(), expected);
    }
}

#[test]
fn a_computation_may_ask_for_its_own_key() {
    let cache = TestStore::new().builder().build().unwrap();
    let inner = || cache.get_or_insert_with("a", || Ok::<_, Error>("inner".into()));
    let outer = cache.get_or_insert_with("a", || inner().map(|inner| inner + " and outer"));
    assert_eq!(outer.ok(), get(&cache, "a"));
}

#[test]
fn a_stalled_store_call_holds_up_no_other_key() {
    let store = TestStore::new();
    let cache = store.builder().max_entries(1).build().unwrap();
    put(&cache, "a", "1");
    scope(|scope| {
        let pause = store.pause_next(Call::Write);
        scope.spawn(|| put(&cache, "b", "2"));
        pause.reached();
        put(&cache, "c", "3");
        assert_eq!([get(&cache, "c"), get(&cache, "a")], [Some("3".into()), Some("1".into())]);
        cache.remove("c").unwrap();
    });
    assert_eq!(get(&cache, "b").unwrap(), "2");
}

#[test]
fn a_move_under_way_cannot_bring_back_a_removed_object() {
    // The read stops while "b" moves to memory, and the write while "a" moves out.
    for (call, key) in [(Call::Read, "b"), (Call::Write, "a")] {
        let store = TestStore::new();
        let cache = store.builder().max_entries(1).build().unwrap();
        put(&cache, "a", "1");
        put(&cache, "b", "2");
        scope(|scope| {
            let pause = store.pause_next(call);
            scope.spawn(|| get(&cache, "b"));
            pause.reached();
            let removal = scope.spawn(|| cache.remove(key).unwrap());
            // The removal has to wait, so all that can be done is to give it every chance not to.
            (0..2000).take_while(|_| !removal.is_finished()).for_each(|_| std::thread::yield_now());
        });
        assert_eq!(get(&cache, key), None);
        assert_eq!(get(&store.after_a_kill().builder().build().unwrap(), key), None);
    }
}

#[test]
fn a_purge_spares_an_object_put_after_it_listed_the_store() {
    let (store, clock) = (TestStore::new(), Clock::mock());
    let cache = store.builder().max_memory(0).clock(clock.clone()).build().unwrap();
    cache.put_with_time_to_live("a", &"old".into(), Duration::from_secs(1)).unwrap();
    scope(|scope| {
        let pause = store.pause_next(Call::Scan);
        clock.advance(Duration::from_secs(1));
        scope.spawn(|| cache.purge().unwrap());
        pause.reached();
        put(&cache, "a", "new");
    });
    assert_eq!(get(&cache, "a").unwrap(), "new");
}

#[test]
fn no_thread_reads_a_value_older_than_a_finished_put() {
    const THREADS: usize = 4;
    let store = TestStore::new();
    let cache =
        ObjectCache::<u64>::builder(super::SET, store.clone()).max_entries(3).build().unwrap();
    let finished: [AtomicU64; 2 * THREADS] = Default::default();
    let start = Barrier::new(THREADS);
    let work = |thread: usize| {
        let mut random = fastrand::Rng::with_seed(thread as u64);
        start.wait();
        for version in 1..4000 {
            let own = thread + THREADS * random.usize(..2);
            cache.put(&own.to_string(), &version).unwrap();
            finished[own].store(version, SeqCst);
            let any = random.usize(..finished.len());
            let least = finished[any].load(SeqCst);
            assert!(cache.get(&any.to_string()).unwrap().unwrap_or(0) >= least);
            match random.u8(..) {
                0..3 => cache.flush().unwrap(),
                3..6 => cache.budget().set_limit(random.u64(..6)).unwrap(),
                _ => {}
            }
        }
    };
    scope(|scope| (0..THREADS).for_each(|thread| _ = scope.spawn(move || work(thread))));
    assert_eq!(cache.stats().items(), 8);
    assert_eq!(cache.stats().store_bytes, store.rows().bytes);
    drop(cache);
    let cache = ObjectCache::<u64>::builder(super::SET, store).build().unwrap();
    for (key, version) in finished.iter().enumerate() {
        assert_eq!(cache.get(&key.to_string()).unwrap(), Some(version.load(SeqCst)));
    }
}
