use std::sync::Mutex;

use daytank::Daytank;
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase};
use log::{LevelFilter, Log, Metadata, Record};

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

#[test]
fn calls_log_keys_sizes_and_causes_but_no_values() {
    // A process has one logger, so this test gets a process of its own.
    if Role::current().is_none() {
        return ChildProcess::spawn("logger", "").join();
    }
    log::set_logger(&RECORDER).unwrap();
    let database = TestDatabase::new(Backend::Sqlite);
    let cache = Daytank::open(database.url()).unwrap();
    let objects = super::texts(&cache, 0);
    let lines = || std::mem::take(&mut *RECORDER.0.lock().unwrap());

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
    let mut rest = lines.iter();
    for start in expected {
        assert!(rest.any(|line| line.starts_with(start)), "no {start} in {lines:#?}");
    }
    assert!(!lines.concat().contains("hunter2"));
}
