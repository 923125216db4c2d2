//! What is particular to objects and snapshots in Redis.

use std::time::Duration;

use daytank::{Clock, Config, Daytank, ErrorKind, Loading, ObjectCache, redis_store};
use daytank_testkit::{Backend, RedisServer, TestDatabase, has_redis};

use super::builder_at;
use crate::accounts::{Bank, HOUR, Position};

fn on_a_server(test: impl FnOnce(&RedisServer)) {
    if has_redis() {
        test(&RedisServer::start());
    }
}

fn config(content: &str) -> daytank::Result<Config> {
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    std::fs::write(&file, content).unwrap();
    Config::load(file)
}

#[test]
fn reads_go_on_while_a_spill_is_refused_and_uncover_no_old_value() {
    let refusals = [("maxmemory", "out of memory"), ("min-replicas-to-write", "lacks replicas")];
    for (setting, words) in refusals {
        on_a_server(|server| {
            let objects =
                builder_at::<u8>(&server.url(), "numbers").max_entries(1).build().unwrap();
            let get = |key| objects.get(key).unwrap().unwrap();
            objects.put("a", &1).and_then(|()| objects.put("b", &2)).unwrap();
            assert_eq!([get("b"), get("a")], [2, 1]);
            objects.put("a", &3).unwrap();
            server.run(&format!("CONFIG SET {setting} 1"));
            assert_eq!([get("b"), get("a"), get("b")], [2, 3, 2]);
            assert_eq!(objects.budget().used(), 1);
            assert!(objects.flush().unwrap_err().to_string().contains(words));
            assert_eq!(server.query::<Vec<String>>("HKEYS daytank:{1:numbers}:values"), ["b"]);
            server.run(&format!("CONFIG SET {setting} 0"));
            assert_eq!([get("b"), get("a")], [2, 3]);
        });
    }
}

#[test]
fn a_sharer_drops_its_copies_when_redis_loses_the_log_and_fails_while_it_is_down() {
    on_a_server(|server| {
        let clock = Clock::mock();
        let open = || -> ObjectCache<u8> {
            builder_at(&server.url(), "numbers").shared().clock(clock.clone()).build().unwrap()
        };
        let (reader, writer) = (open(), open());
        for loss in ["FLUSHALL", "DEL daytank:{1:numbers}:log", "DEL daytank:{1:numbers}:uses"] {
            reader.put("a", &1).unwrap();
            writer.remove("a").unwrap();
            server.run(loss);
            writer.put("b", &2).unwrap();
            clock.advance(Duration::from_secs(1));
            assert_eq!([reader.get("a").unwrap(), reader.get("b").unwrap()], [None, Some(2)]);
        }
        server.kill();
        clock.advance(Duration::from_secs(1));
        assert_eq!(reader.get("b").unwrap_err().kind(), ErrorKind::Unavailable);
        server.resume();
        assert_eq!(reader.get("b").unwrap(), Some(2));
    });
}

#[test]
fn a_table_restarts_from_a_snapshot_in_redis_and_does_without_a_lost_one() {
    on_a_server(|server| {
        let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 3000);
        let start = || {
            let builder = bank.open_by_hand().table::<Position>().loading(Loading::Full);
            let builder = builder.snapshot_store(redis_store(server.url()).unwrap());
            let table = builder.max_staleness(2 * HOUR).build().unwrap();
            bank.check(&table);
            (table.stats().rows_loaded, table.stats().rows_restored)
        };
        assert_eq!(start(), (3000, 0));
        bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 7");
        assert_eq!(start(), (1, 2999));
        let [values]: [String; 1] = server.query::<Vec<_>>("KEYS *:values").try_into().unwrap();
        server.run(&format!("DEL {values}"));
        assert_eq!(start(), (3000, 0));
    });
}

#[test]
fn a_file_puts_shared_sets_and_snapshots_in_redis() {
    on_a_server(|server| {
        let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 10);
        let content = format!(
            r#"stores.cache = {{ url = "{}", timeout = "30s" }}
            sets.numbers = {{ store = "cache", shared = true, max_staleness = "1h" }}
            tables.positions = {{ snapshot_store = "cache", loading = "full" }}"#,
            server.url()
        );
        let open =
            || Daytank::builder().config(config(&content).unwrap()).url(bank.db.url()).open();
        let caches = [open().unwrap(), open().unwrap()];
        let [first, second] = caches.each_ref().map(|it| it.objects("numbers").build().unwrap());
        first.put("a", &1u8).unwrap();
        assert_eq!(second.get("a").unwrap(), Some(1));
        assert_eq!(
            server.query::<String>("HGET daytank:{1:numbers}:head note"),
            "1 shared 3600000 0"
        );

        caches[0].install_triggers::<Position>().unwrap();
        let restored =
            caches.map(|it| it.table::<Position>().build().unwrap().stats().rows_restored);
        assert_eq!(restored, [0, 10]);
        assert_eq!(server.query::<Vec<String>>("KEYS *:values").len(), 2);
    });
}

#[test]
fn a_wrong_store_in_a_file_is_named_without_its_password() {
    let cases = [
        ("url = 'redis://:hunter2/@host'", "`stores.s.url` cannot be used"),
        ("url = 'redis://:hunter2@host', path = 'a.db'", "takes no other setting"),
        ("url = 'redis://host', password = 'hunter2'", "is not a setting"),
        ("url = 'redis://host', password_variable = 'hunter2'", "names no environment variable"),
        ("url = 'rediss://host', root_certificates = 'missing.pem'", "cannot be read"),
        ("timeout = '1s'", "or the `url` of Redis"),
    ];
    for (settings, fault) in cases {
        let error = config(&format!("stores.s = {{ {settings} }}")).unwrap_err().chain();
        assert!(error.contains(fault) && !error.contains("hunter2"), "{error}");
    }
}
