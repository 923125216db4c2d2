//! The store on real servers.

mod cluster;
mod connecting;
mod failures;

use std::sync::Arc;

use daytank_model::ObjectChange::Put;
use daytank_model::{ObjectMeta, ObjectStore, Result, StoreOrder, check_object_store};
use daytank_redis::redis_store;
use daytank_testkit::{RedisServer, has_redis};

fn on_a_server(test: impl FnOnce(&RedisServer, Arc<dyn ObjectStore>)) {
    if has_redis() {
        let server = RedisServer::start();
        test(&server, redis_store(server.url()).unwrap());
    }
}

fn put(store: &dyn ObjectStore, set: &str, value: &str) -> Result<()> {
    store.write(set, &[Put("k", value.as_bytes(), ObjectMeta::new(0, 1, Some(2)))]).map(drop)
}

fn get(store: &dyn ObjectStore, set: &str) -> Result<Option<String>> {
    Ok(store.read(set, "k")?.map(|object| String::from_utf8(object.value).unwrap()))
}

#[test]
fn the_store_conforms() {
    on_a_server(|_, store| check_object_store(&*store).unwrap());
}

#[test]
fn no_script_visits_the_whole_of_a_large_set() {
    on_a_server(|server, store| {
        let keys: Vec<_> = (0..10_000).map(|number| number.to_string()).collect();
        let put = |key| Put(key, b"v", ObjectMeta::new(0, key.parse().unwrap(), None));
        store.write("s", &keys.iter().map(|key| put(key)).collect::<Vec<_>>()).unwrap();
        let calls = |command: &str| {
            let stats = server.query::<String>("INFO commandstats");
            let rest = stats.split_once(&format!("cmdstat_{command}:calls="));
            rest.map_or(0, |(_, rest)| rest.split(',').next().unwrap().parse::<usize>().unwrap())
        };
        server.run("CONFIG RESETSTAT");
        let first = store.first("s", StoreOrder::LastUse, usize::MAX).unwrap();
        assert!(first.iter().map(|object| &object.key).eq(&keys));
        let mut scanned = 0;
        store.scan("s", &mut |_| scanned += 1).unwrap();
        assert_eq!(scanned, keys.len());
        assert!(calls("zrange") >= 20 && calls("hscan") >= 15);

        server.run("CONFIG RESETSTAT");
        assert_eq!(store.usage("s").unwrap().objects, 10_000);
        store.clear("s").unwrap();
        assert_eq!([calls("evalsha"), calls("hstrlen"), calls("unlink")], [2, 0, 1]);
    });
}
