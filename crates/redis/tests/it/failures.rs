use std::collections::HashMap;
use std::time::Duration;

use daytank_model::ObjectChange::{Put, Remove};
use daytank_model::{ErrorKind, ObjectMeta, ObjectStore, StoreUsage, Tenure};
use daytank_redis::{RedisStore, redis_store};
use daytank_testkit::{Proxy, RedisServer, eventually, has_redis};

use crate::{get, on_a_server, put};

#[test]
fn a_killed_server_gives_errors_and_then_its_objects() {
    on_a_server(|server, store| {
        put(&*store, "s", "one").unwrap();
        server.kill();
        assert_eq!(get(&*store, "s").unwrap_err().kind(), ErrorKind::Unavailable);
        assert_eq!(put(&*store, "s", "two").unwrap_err().kind(), ErrorKind::Unavailable);
        server.resume();
        assert_eq!(get(&*store, "s").unwrap().unwrap(), "one");
        // A read does not even notice a restart, which closes connections and forgets scripts.
        server.kill();
        server.resume();
        assert_eq!(get(&*store, "s").unwrap().unwrap(), "one");
    });
}

#[test]
fn a_write_that_was_given_up_on_cannot_land_after_a_later_removal() {
    on_a_server(|server, direct| {
        let proxy = Proxy::start(server.port());
        let builder = RedisStore::builder().url(format!("redis://127.0.0.1:{}", proxy.port()));
        let store = builder.timeout(Duration::from_millis(500)).open().unwrap();
        put(&*store, "s", "first").unwrap();
        proxy.stall();
        assert!(put(&*store, "s", "late").is_err_and(|it| it.kind() == ErrorKind::UnknownOutcome));
        store.write("s", &[Remove("k")]).unwrap();

        server.run("CONFIG RESETSTAT");
        proxy.resume();
        eventually(|| server.query::<String>("INFO commandstats").contains("cmdstat_evalsha"));
        assert_eq!(get(&*direct, "s").unwrap(), None);
        put(&*direct, "s", "another process's").unwrap();

        proxy.stall_all();
        assert_eq!(get(&*store, "s").unwrap_err().kind(), ErrorKind::Timeout);
    });
}

#[test]
fn a_full_server_refuses_a_whole_batch_and_still_reads_and_removes() {
    on_a_server(|server, store| {
        put(&*store, "s", "kept").unwrap();
        server.run("CONFIG SET maxmemory 1");
        let error = store.write("s", &[Remove("k"), Put("l", b"v", ObjectMeta::default())]);
        assert!(error.unwrap_err().to_string().contains("out of memory"));
        assert_eq!(get(&*store, "s").unwrap().unwrap(), "kept");
        assert!(
            store.control().unwrap().swap("s", None, Some(&Tenure::new(1, "a".into()))).unwrap()
        );
        assert_eq!(store.write("s", &[Remove("k")]).unwrap(), StoreUsage { objects: 1, bytes: 4 });
        store.clear("s").unwrap();
    });
}

#[test]
fn a_primary_that_refuses_writes_is_still_read() {
    for (words, kind) in
        [("lacks replicas", ErrorKind::Unavailable), ("cannot save", ErrorKind::Persistence)]
    {
        if has_redis() {
            let server = RedisServer::start_with("save 3600 1");
            let store = redis_store(server.url()).unwrap();
            put(&*store, "s", "kept").unwrap();
            if kind == ErrorKind::Unavailable {
                // Redis 6 does not hold scripts to this setting.
                if server.query::<String>("INFO server").contains("redis_version:6") {
                    continue;
                }
                server.run("CONFIG SET min-replicas-to-write 1");
            } else {
                let folder = &server.query::<Vec<String>>("CONFIG GET dir")[1];
                std::fs::create_dir(format!("{folder}/dump.rdb")).unwrap();
                server.run("BGSAVE");
                eventually(|| server.query::<String>("INFO").contains("bgsave_status:err"));
            }
            for store in [store, redis_store(server.url()).unwrap()] {
                for write in [put(&*store, "s", "new"), store.clear("s")] {
                    let error = write.unwrap_err();
                    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
                }
                assert_eq!(get(&*store, "s").unwrap().unwrap(), "kept");
                assert_eq!(get(&*store, "unused").unwrap(), None);
                assert_eq!(store.usage("s").unwrap().objects, 1);
                assert!(store.control().unwrap().head("s").unwrap().is_none());
            }
        }
    }
}

#[test]
fn a_demoted_server_is_named_a_replica_and_its_connections_are_given_up() {
    on_a_server(|server, store| {
        let primary = RedisServer::start();
        put(&*store, "s", "old").unwrap();
        server.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        for write in [false, true] {
            let error = if write { put(&*store, "s", "new") } else { get(&*store, "s").map(drop) };
            let error = error.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
            eventually(|| !server.query::<String>("CLIENT LIST").contains("cmd=evalsha"));
        }
        server.run("REPLICAOF NO ONE");
        put(&*store, "s", "new").unwrap();
    });
}

#[test]
fn a_set_that_loses_any_of_its_keys_is_lost_whole() {
    on_a_server(|server, store| {
        let control = store.control().unwrap();
        for part in ["head", "values", "metas", "uses", "expiries", "versions"] {
            assert!(control.swap("s", None, Some(&Tenure::new(1, "a".into()))).unwrap());
            put(&*store, "s", "one").unwrap();
            assert_eq!(server.query::<u8>(&format!("DEL daytank:{{1:s}}:{part}")), 1);
            assert_eq!(get(&*store, "s").unwrap(), None, "{part}");
            assert_eq!(store.usage("s").unwrap(), StoreUsage::default());
            // The term is over, but the set is not vacant while its holder may have a lease.
            let tenure = control.head("s").unwrap().map(|(tenure, _)| tenure);
            let kept = tenure.as_ref().map(|tenure| (tenure.term == 1, &*tenure.note));
            assert_eq!(kept, (part != "head").then_some((false, "a")));
            assert!(control.swap("s", tenure.as_ref(), None).unwrap());
        }
    });
}

#[test]
fn a_server_that_evicts_gives_the_last_value_or_none() {
    on_a_server(|server, store| {
        for setting in ["appendonly no", "maxmemory 3mb", "maxmemory-policy allkeys-random"] {
            server.run(&format!("CONFIG SET {setting}"));
        }
        let (value, mut found) = (|step: usize| step.to_string().repeat(20_000), [0, 0]);
        let mut last = HashMap::new();
        for step in 100..500 {
            // Half of the steps come back to a set soon, and the others after many evictions.
            let set = (step % if step % 2 == 0 { 4 } else { 100 }).to_string();
            let before = get(&*store, &set).unwrap();
            let expected = last.insert(set.clone(), step).map(value);
            assert!(before.is_none() || before == expected);
            found[usize::from(before.is_some())] += usize::from(expected.is_some());
            put(&*store, &set, &value(step)).unwrap();
        }
        assert!(found.iter().all(|&count| count > 0), "misses and hits: {found:?}");
    });
}

#[test]
fn a_replica_is_never_read_and_its_promotion_uncovers_no_replaced_value() {
    on_a_server(|server, store| {
        put(&*store, "s", "old").unwrap();
        let other = RedisServer::start_with("repl-diskless-sync-delay 0");
        let copy = |from: &RedisServer, to: &RedisServer| {
            from.run("CONFIG SET repl-diskless-sync-delay 0");
            to.run(&format!("REPLICAOF 127.0.0.1 {}", from.port()));
            eventually(|| to.query::<String>("INFO replication").contains("link_status:up"));
        };
        copy(server, &other);
        let error = get(&*redis_store(other.url()).unwrap(), "s").unwrap_err();
        assert!(error.to_string().contains("is a replica"), "{error}");

        // The server's address comes to lead to a copy that lacks the last write.
        other.run("REPLICAOF NO ONE");
        put(&*store, "s", "new").unwrap();
        copy(&other, server);
        server.run("REPLICAOF NO ONE");
        let newcomer = redis_store(server.url()).unwrap();
        assert_eq!(get(&*newcomer, "s").unwrap().unwrap(), "old");
        // Its writes do not hide the loss.
        for _ in 0..3 {
            newcomer.write("s", &[Put("other", b"v", ObjectMeta::default())]).unwrap();
        }
        assert_eq!(get(&*store, "s").unwrap(), None);
        put(&*store, "s", "newer").unwrap();
        assert_eq!(get(&*store, "s").unwrap().unwrap(), "newer");
    });
}

#[test]
fn a_process_that_has_missed_many_writes_does_not_take_them_for_a_loss() {
    on_a_server(|server, store| {
        let other = redis_store(server.url()).unwrap();
        put(&*store, "s", "kept").unwrap();
        for writes in [3, 4100] {
            (0..writes).for_each(|_| _ = other.write("s", &[Remove("other")]).unwrap());
            assert_eq!(get(&*store, "s").unwrap().unwrap(), "kept");
        }
        assert_eq!(server.query::<u32>("LLEN daytank:{1:s}:versions"), 4096);
    });
}
