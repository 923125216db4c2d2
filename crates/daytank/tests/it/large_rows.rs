//! Loading large rows under a small budget takes little memory, the driver's included.

use daytank::{Cached, Daytank, Loading};
use daytank_testkit::{Backend, ChildProcess, DEADLINE, Role, TestDatabase, backends};
use diesel::prelude::*;

/// Together they are over twice the limit.
const ROWS: i64 = 600;
const LIMIT_MIB: u64 = 64;

table! {
    scans (id) {
        id -> BigInt,
        shelf -> BigInt,
        image -> Text,
    }
}

#[derive(Queryable, Cached, PartialEq)]
struct Scan {
    id: i64,
    #[daytank(index)]
    shelf: i64,
    image: String,
}

fn mebibytes(figure: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(figure)).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10
}

/// Runs one kind of load, and returns the most memory that it took beyond its answer.
fn load(kind: &str, url: &str) -> u64 {
    let cache = Daytank::builder().url(url).threads(4).open().unwrap();
    let before = mebibytes("RssAnon:");
    let table = cache.table::<Scan>().max_memory(8 << 20).loading(Loading::Lazy);
    let table = match kind {
        "preload" => table.loading(Loading::Background),
        "preload_first_by" => table.preload_first_by(Scan::BY_SHELF, 0),
        _ => table,
    };
    let table = table.build().unwrap();
    assert!(table.wait_loaded(DEADLINE).unwrap());
    let answer = match kind {
        "get_many" => table.get_many(&Vec::from_iter(1..=ROWS)).unwrap().iter().flatten().count(),
        "get_by" => table.get_by(Scan::BY_SHELF, 0).unwrap().len(),
        "scan" => ROWS as usize - table.iter().flatten().count(),
        "verify" => table.verify().unwrap().differing().len(),
        "refresh" => {
            table.get_by(Scan::BY_SHELF, 1).unwrap();
            table.invalidate_many(&Vec::from_iter(1..=ROWS));
            table.get_by(Scan::BY_SHELF, 1).unwrap().len()
        }
        _ => 0,
    };
    assert!(table.stats().rows_loaded >= if kind == "preload" { 30 } else { ROWS as u64 });
    // The peak includes the pages of this large program that have been read from its file.
    mebibytes("VmHWM:").saturating_sub(mebibytes("RssFile:") + before + answer as u64 / 4)
}

#[test]
fn no_load_takes_much_more_than_its_budget() {
    if let Some(role) = Role::current() {
        return role.say(&load(role.name(), role.argument()).to_string());
    }
    for backend in backends() {
        let db = TestDatabase::new(backend);
        let (text, image) = match backend {
            Backend::Sqlite => ("TEXT", "hex(zeroblob(131072))"),
            Backend::Postgres => ("TEXT", "repeat('0', 262144)"),
            Backend::Mariadb | Backend::Mysql => ("LONGTEXT", "repeat('0', 262144)"),
        };
        db.execute(&format!(
            "CREATE TABLE scans (id BIGINT PRIMARY KEY, shelf BIGINT NOT NULL, image {text} NOT NULL)"
        ));
        let rows = Vec::from_iter((1..=ROWS).map(|id| format!("({id}, 0, {image})")));
        for rows in rows.chunks(100) {
            db.execute(&format!("INSERT INTO scans VALUES {}", rows.join(", ")));
        }
        for kind in
            ["preload", "preload_first_by", "get_many", "get_by", "scan", "verify", "refresh"]
        {
            let mut child = ChildProcess::spawn(kind, db.url());
            let took: u64 = child.hear().parse().unwrap();
            println!("{backend:?}, {kind}: {took} MiB");
            assert!(took < LIMIT_MIB, "{kind} took {took} MiB on {backend:?}");
            child.join();
        }
    }
}
