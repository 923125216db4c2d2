use daytank::{Daytank, Error, Loading};
use daytank_testkit::{ChildProcess, Role};
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::{ROWS, assert_refused, bank, objects, open, table_with_snapshots, text};
use crate::accounts::{Bank, HOUR, Position, position, positions, watched};

const FULL: &str = "database or disk is full";
const CANNOT_WRITE: &str = "disk I/O error";

/// A cache, and a switch that makes SQLite report what it does on a full disk.
fn with_page_limit(bank: &Bank) -> (Daytank, impl Fn(bool)) {
    let manager = ConnectionManager::<SqliteConnection>::new(bank.db.url());
    let pool = Pool::builder().max_size(1).build(manager).unwrap();
    let cache = bank.builder().pool(pool.clone()).poll_interval(HOUR).open().unwrap();
    (cache, move |is_full| {
        // SQLite raises a limit that is too low to the present size.
        let pages = if is_full { 1 } else { 1 << 30 };
        pool.get().unwrap().batch_execute(&format!("PRAGMA max_page_count = {pages}")).unwrap();
    })
}

/// Makes the operating system fail this process's writes beyond an offset in any file.
fn limit_files(bytes: Option<u64>) {
    let maximum = getrlimit(Resource::Fsize).maximum;
    setrlimit(Resource::Fsize, Rlimit { current: bytes.or(maximum), maximum }).unwrap();
}

/// Whether this is the test's own process, in which a write past the limit fails and does not kill.
fn is_alone() -> bool {
    if Role::current().is_none() {
        ChildProcess::spawn("writer", "").join();
        return false;
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    // Tokio's handler stays for the life of the process.
    runtime.block_on(async { drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw())).unwrap()) });
    true
}

fn large(id: i64) -> Position {
    Position { note: Some(text("n")), ..position(id, "a1", 0) }
}

fn check_tables(bank: &Bank, cache: &Daytank, set_full: impl Fn(bool), cause: &str) {
    let table = watched(cache, Loading::Full);
    bank.db.execute("UPDATE positions SET amount = 7 WHERE id = 5");
    let before = bank.truth();
    set_full(true);
    assert_refused(table.insert(&large(100)), cause);
    assert_refused(table.update(&1, |row| *row = large(1)), cause);
    assert_refused(table.save_many(&[position(2, "a1", 0), large(3)]), cause);
    cache.sync().unwrap();
    bank.check(&table);
    assert!(bank.truth() == before && cache.health().is_current());

    set_full(false);
    table.insert(&large(100)).unwrap();
    bank.check(&table);
}

fn check_objects(cache: &Daytank, set_full: impl Fn(bool), cause: &str) {
    let keys = ["a", "b", "c"];
    let texts = objects(cache).unwrap();
    keys.iter().for_each(|key| texts.put(key, &text(key)).unwrap());
    set_full(true);
    assert_refused(texts.put("d", &text("d")), cause);
    assert_refused(texts.put("c", &text("longer")), cause);
    // This one is in the store, and memory cannot make room for it.
    assert!(texts.get("c").unwrap() == Some(text("c")));
    assert_refused(texts.flush(), cause);
    assert_refused(texts.close(), cause);
    assert!(
        texts.get("a").unwrap() == Some(text("a")) && texts.get("b").unwrap() == Some(text("b"))
    );

    set_full(false);
    texts.close().unwrap();
    let texts = objects(cache).unwrap();
    assert!(keys.iter().all(|key| texts.get(key).unwrap() == Some(text(key))));
    assert!(texts.get("d").unwrap().is_none());
}

#[test]
fn a_full_database_refuses_writes_and_loses_nothing() {
    let bank = bank();
    let (cache, set_full) = with_page_limit(&bank);
    check_tables(&bank, &cache, &set_full, FULL);
    check_objects(&cache, &set_full, FULL);
}

#[test]
fn a_failing_disk_refuses_writes_and_loses_nothing() {
    if is_alone() {
        let bank = bank();
        let cache = open(&bank, bank.db.url());
        let set_full = |is_full: bool| limit_files(is_full.then_some(0));
        check_tables(&bank, &cache, set_full, CANNOT_WRITE);
        check_objects(&cache, set_full, CANNOT_WRITE);
    }
}

/// SQLite may answer a full disk by rolling back the whole transaction. Whatever ran after that would
/// commit by itself.
#[test]
fn a_transaction_that_goes_on_after_the_disk_fills_is_still_all_or_nothing() {
    for (fails_in_own_sql, goes_on_in_own_sql) in
        [(false, false), (false, true), (true, false), (true, true)]
    {
        let bank = bank();
        let (cache, set_full) = with_page_limit(&bank);
        // Without triggers, SQLite keeps no journal with which to undo just a plain insert.
        cache.remove_triggers::<Position>().unwrap();
        let table = cache.table::<Position>().loading(Loading::Full).build().unwrap();
        set_full(true);
        let outcome = cache.transaction(|tx| {
            tx.table(&table).update(&1, |row| row.amount = -1)?;
            if fails_in_own_sql {
                let insert =
                    format!("INSERT INTO positions VALUES (100, 'a', 0, '{}', 1)", text("n"));
                assert!(tx.connection::<SqliteConnection>()?.batch_execute(&insert).is_err());
            } else {
                assert_refused(tx.table(&table).insert(&large(100)), FULL);
            }
            if goes_on_in_own_sql {
                let update = diesel::update(positions::table.find(2)).set(positions::amount.eq(-1));
                let _ = update.execute(tx.connection::<SqliteConnection>()?);
            } else {
                tx.table(&table).update(&2, |row| row.amount = -1)?;
            }
            Ok::<_, Error>(())
        });
        let changed = bank.db.integer("SELECT count(*) FROM positions WHERE amount = -1");
        let expected = if outcome.is_ok() { 2 } else { 0 };
        assert_eq!(changed, expected, "{fails_in_own_sql} {goes_on_in_own_sql}: {outcome:?}");
        bank.check(&table);
    }
}

#[test]
fn a_snapshot_that_runs_out_of_room_at_any_point_leaves_a_good_one() {
    if !is_alone() {
        return;
    }
    let (bank, mut failures) = (bank(), 0);
    let start = || table_with_snapshots(&open(&bank, bank.db.url()));
    let mut table = start();
    table.snapshot().unwrap();
    for room in (0..).step_by(8192) {
        table.update(&1, |row| row.note = Some(text(&failures.to_string()))).unwrap();
        // Emptying the write-ahead log makes the limit count from this snapshot's first byte.
        let store = super::snapshot_file(&bank).display().to_string();
        daytank_testkit::TestConnection::open(&store).execute("PRAGMA wal_checkpoint(TRUNCATE)");
        limit_files(Some(room));
        let outcome = table.snapshot();
        drop(table);
        limit_files(None);
        table = start();
        bank.check(&table);
        assert!(table.stats().rows_restored >= ROWS as u64 - 1, "with {room} bytes");
        if outcome.is_ok() {
            break;
        }
        assert_refused(outcome, CANNOT_WRITE);
        failures += 1;
    }
    assert!(failures > 3);
}
