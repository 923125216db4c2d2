//! The object cache on real databases.

mod health;
mod kills;
mod memory;
mod pitfalls;
mod processes;
#[cfg(feature = "redis")]
mod redis;

use std::time::Duration;

use daytank::{Clock, Daytank, ObjectCache, ObjectCacheBuilder, TextPrinter};
use daytank_testkit::{RedisServer, TestDatabase, backends, has_redis};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Report {
    name: String,
    body: String,
}

fn on_each_database(test: impl Fn(&TestDatabase, &Daytank)) {
    for backend in backends() {
        let database = TestDatabase::new(backend);
        test(&database, &Daytank::open(database.url()).unwrap());
    }
}

/// Runs a test with the URL of each kind of store, for [`builder_at`].
fn on_each_store(test: impl Fn(&str)) {
    for backend in backends() {
        println!("on {backend}");
        test(TestDatabase::new(backend).url());
    }
    if cfg!(feature = "redis") && has_redis() {
        println!("on Redis");
        test(&RedisServer::start().url());
    }
}

/// Starts to build a set in a database or in Redis, on connections of its own.
fn builder_at<T: Serialize + DeserializeOwned + 'static>(
    url: &str,
    name: &str,
) -> ObjectCacheBuilder<T> {
    #[cfg(feature = "redis")]
    if url.starts_with("redis://") {
        return ObjectCache::builder(name, daytank::redis_store(url).unwrap());
    }
    Daytank::open(url).unwrap().objects(name)
}

pub(crate) fn texts(cache: &Daytank, max_memory: u64) -> ObjectCache<String> {
    cache.objects("texts").max_memory(max_memory).build().unwrap()
}

fn keys_in_store<T: 'static>(objects: &ObjectCache<T>) -> Vec<String> {
    let keys = objects.stats_with_keys().unwrap().keys.unwrap();
    keys.into_iter().filter(|key| !key.in_memory).map(|key| key.key).collect()
}

#[test]
fn three_objects_share_a_budget_for_two() {
    on_each_database(|_, cache| {
        let reports = cache.objects::<Report>("default").max_memory(3 * 1024).build().unwrap();
        let report = |name: &str| Report { name: name.into(), body: name.repeat(1124) };
        reports.clear().unwrap();
        assert_eq!(reports.get("A").unwrap(), None);
        for name in ["A", "B"] {
            reports.put(name, &report(name)).unwrap();
            assert_eq!(reports.get(name).unwrap(), Some(report(name)));
        }
        assert_eq!((reports.stats().in_memory, reports.stats().in_store), (2, 0));
        reports.put("C", &report("C")).unwrap();
        assert_eq!(keys_in_store(&reports), ["C"]);
        assert_eq!(reports.get("C").unwrap(), Some(report("C")));
        assert_eq!(keys_in_store(&reports), ["A"]);

        let mut text = Vec::new();
        cache.print_stats_with(&TextPrinter::new(), &mut text).unwrap();
        let expected = "\
Number of items in the cache: 3
Keys in the cache:
Key A is accessed 1 times.
Key B is accessed 1 times.
Key C is accessed 1 times.
Number of items in memory: 2
Number of items in persistent storage: 1
Number of misses: 1
";
        assert_eq!(String::from_utf8(text).unwrap(), expected);
    });
}

#[test]
fn after_a_clean_close_the_next_run_finds_every_object() {
    on_each_database(|database, cache| {
        let objects = texts(cache, 20_000);
        (0..100).for_each(|n| objects.put(&n.to_string(), &"x".repeat(n)).unwrap());
        assert!(objects.stats().in_memory > 0 && objects.stats().in_store > 0);
        drop(objects);
        let objects = texts(&Daytank::open(database.url()).unwrap(), 20_000);
        assert_eq!(objects.stats().items(), 100);
        (0..100)
            .for_each(|n| assert_eq!(objects.get(&n.to_string()).unwrap(), Some("x".repeat(n))));
    });
}

#[test]
fn expired_rows_are_purged_and_the_bound_on_the_store_holds() {
    on_each_database(|database, cache| {
        let (clock, hour) = (Clock::mock(), Duration::from_secs(3600));
        let builder = cache.objects::<String>("texts").max_memory(0).max_store_size(3500);
        let objects = builder.clock(clock.clone()).build().unwrap();
        let rows = || database.texts("SELECT object_key FROM __daytank_objects ORDER BY 1");
        for (key, hours) in [("a", 9), ("b", 1), ("c", 9), ("d", 9)] {
            objects.put_with_time_to_live(key, &"x".repeat(1000), hours * hour).unwrap();
        }
        assert_eq!(rows(), ["b", "c", "d"]);
        clock.advance(hour);
        daytank_testkit::eventually(|| rows() == ["c", "d"]);
    });
}

#[test]
fn threads_that_share_a_set_each_read_their_own_writes() {
    on_each_database(|_, cache| {
        let objects = cache.objects::<u32>("numbers").max_entries(5).build().unwrap();
        let work = |thread: u32| {
            for round in 0..40 {
                let key = format!("{thread}-{}", round % 3);
                assert_eq!(objects.get(&key).unwrap(), u32::checked_sub(round, 3));
                objects.put(&key, &round).unwrap();
            }
        };
        std::thread::scope(|scope| (0..8).for_each(|thread| _ = scope.spawn(move || work(thread))));
        assert_eq!(objects.stats().items(), 24);
    });
}
