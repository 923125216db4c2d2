use std::time::Duration;

use daytank_manager::ObjectEviction::Expired;
use daytank_model::Clock;
use daytank_testkit::eventually;

use super::{TestStore, get, listening, put, tiers};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn a_time_to_live_runs_out_despite_reads_moves_and_restarts() {
    let (store, clock) = (TestStore::new(), Clock::mock());
    let open = || store.builder().max_entries(1).time_to_live(4 * MINUTE).clock(clock.clone());
    let cache = open().build().unwrap();
    put(&cache, "a", "1");
    put(&cache, "b", "2");
    cache.put_with_time_to_live("c", &"3".into(), Duration::MAX).unwrap();
    drop(cache);
    for _ in 0..4 {
        let cache = open().build().unwrap();
        assert!(get(&cache, "a").is_some() && get(&cache, "b").is_some());
        clock.advance(MINUTE);
    }
    let cache = open().build().unwrap();
    assert_eq!(["a", "b", "c"].map(|key| get(&cache, key)), [None, None, Some("3".into())]);
}

#[test]
fn reads_in_either_tier_put_off_idle_expiry() {
    for entries in [0, 1, 2] {
        let (store, clock) = (TestStore::new(), Clock::mock());
        let builder = store.builder().max_entries(entries).time_to_idle(2 * MINUTE);
        let cache = builder.clock(clock.clone()).build().unwrap();
        put(&cache, "a", "1");
        put(&cache, "b", "2");
        cache.flush().unwrap();
        for _ in 0..5 {
            clock.advance(MINUTE);
            cache.purge().unwrap();
            assert!(get(&cache, "a").is_some());
        }
        assert_eq!((get(&cache, "b"), store.rows().objects), (None, 1));
        clock.advance(2 * MINUTE);
        assert_eq!(get(&cache, "a"), None);
    }
}

#[test]
fn an_expired_replacement_does_not_uncover_the_old_value() {
    let clock = Clock::mock();
    let cache = TestStore::new().builder().clock(clock.clone()).build().unwrap();
    put(&cache, "a", "old");
    cache.flush().unwrap();
    cache.put_with_time_to_live("a", &"new".into(), MINUTE).unwrap();
    clock.advance(MINUTE);
    assert_eq!(get(&cache, "a"), None);
}

#[test]
fn a_cache_with_no_traffic_empties_both_tiers_and_reports_each_object_once() {
    let (store, clock) = (TestStore::new(), Clock::mock());
    let builder = store.builder().max_entries(2).time_to_live(MINUTE).clock(clock.clone());
    let (cache, evictions) = listening(builder);
    put(&cache, "a", "backed up");
    cache.flush().unwrap();
    put(&cache, "b", "only in memory");
    (0..1200).for_each(|number| put(&cache, &number.to_string(), "only in the store"));
    clock.advance(MINUTE);
    eventually(|| evictions.lock().len() >= 1202 && store.rows().objects == 0);
    assert_eq!((cache.stats().items(), cache.stats().evictions), (0, 1202));
    assert!(evictions.lock().iter().all(|(_, cause)| *cause == Expired));
    assert_eq!(tiers(&cache), ["", ""]);
    assert_eq!(cache.budget().used(), 0);
}
