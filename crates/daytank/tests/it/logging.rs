//! What goes into the log, and what stays out.

use std::sync::Mutex;

use daytank::{Daytank, Loading};
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase};
use log::{LevelFilter, Log, Metadata, Record};

use crate::accounts::{Bank, Position, position};
use crate::heap_sizes::Guessed;

struct Recorder(Mutex<Vec<String>>);

static RECORDER: Recorder = Recorder(Mutex::new(Vec::new()));

impl Log for Recorder {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        self.0.lock().unwrap().push(format!("{} {}", record.level(), record.args()));
    }

    fn flush(&self) {}
}

/// A process has one logger, so each test gets a process of its own.
fn with_logger(test: fn()) {
    if Role::current().is_none() {
        return ChildProcess::spawn("logger", "").join();
    }
    log::set_logger(&RECORDER).unwrap();
    test();
}

fn lines() -> Vec<String> {
    std::mem::take(&mut *RECORDER.0.lock().unwrap())
}

#[track_caller]
fn assert_in_order(lines: &[String], expected: &[&str]) {
    let mut rest = lines.iter();
    for start in expected {
        assert!(rest.any(|line| line.starts_with(start)), "no {start} in {lines:#?}");
    }
}

#[test]
fn tables_log_calls_and_warnings_but_no_rows() {
    with_logger(|| {
        let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 500);
        let (cache, store) = (bank.open(), std::sync::Arc::new(daytank::MemoryStore::default()));
        cache.install_triggers::<Position>().unwrap();
        let table =
            || cache.table::<Position>().loading(Loading::Full).snapshot_store(store.clone());
        drop(table().build().unwrap());
        log::set_max_level(LevelFilter::Trace);
        let positions = table().snapshot_version(2).chunk_rows(10).build().unwrap();
        positions.insert(&position(501, "hunter2", 987_654)).unwrap();
        positions.get(&501).unwrap();
        positions.get_by(Position::BY_ACCOUNT, "hunter2").unwrap();
        cache.table::<Guessed>().loading(Loading::Lazy).max_memory(1 << 20).build().unwrap();

        let lines = lines();
        let expected = [
            r#"WARN "positions": the snapshot is set aside: "#,
            r#"INFO "positions": preload ended as Finished, with 500 rows"#,
            r#"DEBUG "positions": get(501)"#,
            r#"DEBUG "positions": get_by -> 1 rows"#,
            "WARN the budget of it::heap_sizes::Guessed only guesses at the size of its field `account`",
        ];
        assert_in_order(&lines, &expected);
        let has_value = |line: &String| line.contains("hunter2") || line.contains(": 987654");
        assert!(lines.len() < 20 && !lines.iter().any(has_value), "{lines:#?}");
    });
}

#[test]
fn objects_log_keys_sizes_and_causes_but_no_values() {
    with_logger(|| {
        let database = TestDatabase::new(Backend::Sqlite);
        let cache = Daytank::open(database.url()).unwrap();
        let objects = crate::objects::texts(&cache, 0);

        log::set_max_level(LevelFilter::Info);
        objects.put("k", &"hunter2".into()).unwrap();
        assert!(lines().is_empty());

        log::set_max_level(LevelFilter::Debug);
        objects.put("k", &"hunter2".into()).unwrap();
        objects.get("k").unwrap();
        drop(objects);
        let numbers = cache.objects::<u8>("texts").build().unwrap();
        numbers.get("k").unwrap();
        database.execute("DROP TABLE __daytank_objects");
        numbers.get("k").unwrap_err();

        let lines = lines();
        let expected = [
            r#"DEBUG "texts": put("k", 33 bytes"#,
            r#"DEBUG "texts": put -> done in "#,
            r#"DEBUG "texts": get("k")"#,
            r#"DEBUG "texts": get -> found in "#,
            r#"WARN "texts": the stored object "k" is a miss: cannot decode the object as `u8`"#,
            r#"ERROR "texts": get failed: the database failed a statement: no such table"#,
        ];
        assert_in_order(&lines, &expected);
        assert!(!lines.concat().contains("hunter2"));
    });
}

#[test]
fn sections_that_no_cache_takes_are_warned_of() {
    with_logger(|| {
        let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 1);
        let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
        let sections = "[sets.reprots]\n[sets.other]\n[sets.right]\n[tables.Positions]";
        std::fs::write(&file, sections).unwrap();
        log::set_max_level(LevelFilter::Warn);
        let config = daytank::Config::load(&file).unwrap();
        let cache = Daytank::builder().config(config).url(bank.db.url()).open().unwrap();
        lines();
        let warned = |words: &str| {
            let lines = lines();
            assert!(lines.len() == 1 && lines[0].contains(words), "{lines:#?}");
        };
        drop(["right", "reports", "reports"].map(|name| cache.objects::<u8>(name)));
        warned("line 1: `sets.reprots` is unused so far, and \"reports\" has no section");
        drop(cache.table::<Position>());
        warned("line 4: `tables.Positions`");
        drop(cache);
        warned("line 2: `sets.other` was never used");
    });
}

#[test]
#[cfg(all(feature = "client", feature = "server"))]
fn a_server_warns_of_what_its_models_do_not_hide() {
    with_logger(|| {
        log::set_max_level(LevelFilter::Warn);
        let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 0);
        drop(crate::remote::members::serve(&bank, |server| server));
        let expected = [
            r#"WARN "members": clients hear the keys"#,
            r#"WARN "members": the fields ["salt", "password", "hint"] are hidden from JSON alone"#,
        ];
        assert_in_order(&lines(), &expected);
    });
}
