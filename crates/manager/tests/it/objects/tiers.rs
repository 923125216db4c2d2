use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use daytank_manager::{ObjectCache, ObjectEviction};
use daytank_memory_cache::Budget;
use daytank_model::{ErrorKind, MAX_KEY_BYTES, MAX_VALUE_BYTES, MemoryStore, check_object_store};

use super::{TestStore, get, listening, put, tiers};

#[test]
fn the_conformance_suite_passes_a_sound_store_and_fails_a_faulty_one() {
    check_object_store(&MemoryStore::new()).unwrap();
    let store = TestStore::new();
    store.fail(Some(super::Fault::Refuse));
    assert!(check_object_store(&*store).is_err());
}

#[test]
fn a_budget_of_zero_keeps_everything_in_the_store() {
    let cache = TestStore::new().builder().max_memory(0).build().unwrap();
    put(&cache, "a", "1");
    assert_eq!([get(&cache, "a"), get(&cache, "a")], [Some("1".into()), Some("1".into())]);
    assert_eq!(tiers(&cache), ["", "a"]);
    assert_eq!(cache.stats_with_keys().unwrap().keys.unwrap()[0].accesses, 2);
    assert_eq!(cache.budget().used(), 0);
}

#[test]
fn a_value_that_outgrows_memory_moves_to_the_store_alone() {
    let cache = TestStore::new().builder().max_memory(2000).build().unwrap();
    put(&cache, "a", "small");
    put(&cache, "b", "small");
    put(&cache, "a", &"x".repeat(1500));
    assert_eq!(tiers(&cache), ["b", "a"]);
    assert_eq!(get(&cache, "a").unwrap().len(), 1500);
    assert_eq!(tiers(&cache), ["a", "b"]);
}

#[test]
fn hits_totals_and_repeated_puts_leave_the_store_alone() {
    let store = TestStore::new();
    let cache = store.builder().build().unwrap();
    put(&cache, "a", "1");
    let calls = store.calls.load(SeqCst);
    put(&cache, "a", "2");
    assert_eq!(get(&cache, "a").unwrap(), "2");
    assert_eq!(cache.stats().memory_hits, 1);
    assert_eq!(store.calls.load(SeqCst), calls);
}

#[test]
fn access_counts_of_many_stored_objects_reach_the_store_in_batches() {
    let store = TestStore::new();
    let cache = store.builder().max_entries(3).build().unwrap();
    let keys: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
    keys.iter().for_each(|key| put(&cache, key, key));
    let calls = store.calls.load(SeqCst);
    keys.iter().for_each(|key| assert_eq!(get(&cache, key).as_ref(), Some(key)));
    assert!(store.calls.load(SeqCst) - calls < 3020);
    let survivor = store.after_a_kill().builder().build().unwrap();
    let listed = survivor.stats_with_keys().unwrap().keys.unwrap();
    assert!(listed.iter().filter(|key| key.accesses == 1).count() > 2000);
}

#[test]
fn objects_that_are_only_in_memory_move_out_in_batches() {
    let store = TestStore::new();
    let cache =
        store.builder().max_entries(1000).clock(daytank_model::Clock::mock()).build().unwrap();
    let keys: Vec<_> = (0..2000).map(|number| number.to_string()).collect();
    keys.iter().for_each(|key| put(&cache, key, key));
    let calls = store.calls.load(SeqCst);
    keys[1000..].iter().for_each(|key| assert_eq!(get(&cache, key).as_ref(), Some(key)));
    let writes = store.calls.load(SeqCst) - calls - 1000;
    assert!(writes < 250, "{writes} writes");
    keys.iter().for_each(|key| assert_eq!(get(&cache, key).as_ref(), Some(key)));
}

#[test]
fn a_shared_budget_holds_across_sets_and_shrinks_at_run_time() {
    let (store, budget) = (TestStore::new(), Budget::entries(4));
    let open = |name| ObjectCache::builder(name, store.clone()).budget(&budget).build().unwrap();
    let (left, right) = (open("left"), open("right"));
    ["a", "b", "c", "d"].into_iter().for_each(|key| put(&left, key, "left"));
    put(&right, "a", "right");
    assert_eq!(tiers(&right), ["", "a"]);
    assert_eq!(get(&right, "a").unwrap(), "right");
    assert_eq!([tiers(&left), tiers(&right)], [["bcd", "a"], ["a", ""]]);
    budget.set_limit(2).unwrap();
    assert_eq!([tiers(&left), tiers(&right)], [["d", "abc"], ["a", ""]]);
    left.clear().unwrap();
    assert_eq!((get(&left, "a"), get(&right, "a")), (None, Some("right".into())));
    drop(right);
    assert_eq!(budget.used(), 0);
}

#[test]
fn a_bounded_store_drops_the_longest_unused() {
    let store = TestStore::new();
    let (cache, evictions) = listening(store.builder().max_memory(0).max_store_size(3500));
    let value = "x".repeat(1000);
    ["a", "b", "c"].into_iter().for_each(|key| put(&cache, key, &value));
    ["b", "a", "c"].into_iter().for_each(|key| assert!(get(&cache, key).is_some()));
    put(&cache, "d", &value);
    assert_eq!(tiers(&cache), ["", "acd"]);
    assert_eq!(*evictions.lock(), [("b".to_owned(), ObjectEviction::Dropped)]);
    put(&cache, "e", &"x".repeat(3450));
    assert_eq!(tiers(&cache), ["", "e"]);
    let error = cache.put("f", &"x".repeat(3500)).unwrap_err();
    assert!(error.to_string().contains("max_store_size is 3500"), "{error}");
}

#[test]
fn a_bounded_store_stays_within_its_bound_through_flush_and_close() {
    let store = TestStore::new();
    let cache = store.builder().max_store_size(2500).build().unwrap();
    ["a", "b", "c"].into_iter().for_each(|key| put(&cache, key, &"x".repeat(1000)));
    cache.flush().unwrap();
    assert_eq!(store.rows().objects, 2);
    assert_eq!(tiers(&cache), ["abc", ""]);
    get(&cache, "a");
    drop(cache);
    assert_eq!(tiers(&store.builder().build().unwrap()), ["", "ac"]);
}

#[test]
fn a_listener_may_use_the_cache_and_may_panic() {
    let slot = Arc::new(OnceLock::<ObjectCache<String>>::new());
    let inner = Arc::downgrade(&slot);
    let listener = move |key: &str, _| {
        inner.upgrade().unwrap().get().unwrap().remove(key).unwrap();
        panic!("the listener has a bug");
    };
    let builder = TestStore::new().builder().max_entries(1).on_eviction(listener);
    let cache = slot.get_or_init(|| builder.build().unwrap());
    put(cache, "a", "1");
    put(cache, "b", "2");
    assert_eq!(get(cache, "b").unwrap(), "2");
    assert_eq!(tiers(cache), ["b", ""]);
}

#[test]
fn a_set_is_open_once_at_a_time() {
    let store = TestStore::new();
    let cache = store.builder().build().unwrap();
    put(&cache, "a", "1");
    assert!(store.builder().build().unwrap_err().to_string().contains("already open"));
    cache.clone().close().unwrap();
    assert_eq!(cache.get("a").unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(cache.put("a", &"2".into()).unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(get(&store.builder().build().unwrap(), "a").unwrap(), "1");
}

#[test]
fn arguments_past_the_limits_are_refused_and_change_nothing() {
    let store = TestStore::new();
    let cache = store.builder().build().unwrap();
    let longest = "k".repeat(MAX_KEY_BYTES);
    put(&cache, &longest, "kept");
    let errors = [
        cache.get(&format!("{longest}k")).unwrap_err(),
        cache.remove("a\0b").unwrap_err(),
        cache.put(&longest, &"x".repeat(MAX_VALUE_BYTES)).unwrap_err(),
    ];
    for error in errors {
        assert_eq!(error.kind(), ErrorKind::InvalidArgument);
        assert!(error.to_string().len() < 200, "{error}");
    }
    assert_eq!(get(&cache, &longest).unwrap(), "kept");
    let unnamed = ObjectCache::<u8>::builder("", store).build().unwrap_err();
    assert_eq!(unnamed.kind(), ErrorKind::Configuration);
}
