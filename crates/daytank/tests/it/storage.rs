//! A full disk and a read-only file: writes fail and say so, and reads still equal SQL.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use daytank::{Daytank, Error, ErrorKind, Loading};
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, eventually};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};

use crate::accounts::{Bank, HOUR, Position, position, watched};
use crate::failures::assert_error;

/// The size at which a file stops growing while the disk is full.
const ROOM: usize = 256 << 10;

/// Runs a test in a process of its own, since the limit on file sizes is the whole process's.
fn alone(test: impl FnOnce(&Bank)) {
    if Role::current().is_none() {
        return ChildProcess::spawn("limited", "").join();
    }
    // With the signal blocked, here and on the threads to come, a write past the limit just fails.
    SigSet::from(Signal::SIGXFSZ).thread_block().unwrap();
    test(&Bank::on(TestDatabase::new(Backend::Sqlite), 6));
}

fn with_a_full_disk<T>(work: impl FnOnce() -> T) -> T {
    let (usual, most) = getrlimit(Resource::RLIMIT_FSIZE).unwrap();
    setrlimit(Resource::RLIMIT_FSIZE, ROOM as _, most).unwrap();
    let outcome = work();
    setrlimit(Resource::RLIMIT_FSIZE, usual, most).unwrap();
    outcome
}

fn large(id: i64, bytes: usize) -> Position {
    Position { note: Some("n".repeat(bytes)), ..position(id, "a1", 0) }
}

#[test]
fn a_write_to_a_full_disk_fails_and_works_once_there_is_room() {
    alone(|bank| {
        let (table, before) = (watched(&bank.open_by_hand(), Loading::Full), bank.truth());
        // The first fails at its commit. The second outgrows SQLite's page cache, and fails sooner.
        for bytes in [2 * ROOM, 16 * ROOM] {
            let rows = [position(1, "moved", 1), large(2, bytes)];
            let (outcome, all) = with_a_full_disk(|| (table.save_many(&rows), table.get_all()));
            assert_error(outcome.map(drop), ErrorKind::Persistence, "disk");
            assert!(all.unwrap().iter().map(|row| &**row).eq(&before));
            assert_eq!(bank.truth(), before);
        }
        table.save(&large(2, 2 * ROOM)).unwrap();
        bank.check(&table);
    });
}

#[test]
fn a_transaction_that_a_full_disk_rolled_back_commits_nothing_more() {
    alone(|bank| {
        let cache = bank.open_by_hand();
        let (table, before) = (watched(&cache, Loading::Full), bank.truth());
        let outcome = with_a_full_disk(|| {
            cache.transaction(|transaction| {
                let mut positions = transaction.table(&table);
                positions.update(&1, |row| row.amount -= 5)?;
                // SQLite rolls the whole transaction back here, and the caller carries on.
                let _ = positions.save(&large(2, 16 * ROOM));
                let _ = positions.update(&3, |row| row.amount += 5);
                Ok::<_, Error>(())
            })
        });
        assert_eq!((outcome.is_err(), bank.truth()), (true, before));
        bank.check(&table);
        table.update(&3, |row| row.amount += 5).unwrap();
        bank.check(&table);
    });
}

#[test]
fn a_snapshot_that_does_not_fit_leaves_the_last_one_standing() {
    alone(|bank| {
        bank.open_by_hand();
        let open = || {
            let file = format!("{}.snapshots", bank.db.url());
            let cache = bank.builder().snapshot_file(file).open().unwrap();
            let builder = cache.table::<Position>().loading(Loading::Full);
            builder.max_staleness(HOUR).snapshots().build().unwrap()
        };
        let table = open();
        table.snapshot().unwrap();
        bank.db.execute(&format!("UPDATE positions SET note = hex(zeroblob({ROOM})) WHERE id = 2"));
        eventually(|| table.get(&2).unwrap().unwrap().note.is_some());
        let outcome = with_a_full_disk(move || table.snapshot());
        assert_error(outcome.map(drop), ErrorKind::Persistence, "disk");
        let table = open();
        bank.check(&table);
        assert_eq!(table.stats().rows_restored, 5);
    });
}

#[test]
fn a_read_only_file_can_be_read_and_watched_but_not_written() {
    let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 6);
    bank.open_by_hand();
    let (path, mut owner) = (bank.db.url(), bank.db.connect());
    owner.execute("UPDATE positions SET amount = 7 WHERE id = 1");
    fs::set_permissions(path, Permissions::from_mode(0o444)).unwrap();
    // Permissions do not bind root, for whom SQLite is asked for the mode that they lead to.
    let is_root = File::options().write(true).open(path).is_ok();
    let url = if is_root { format!("file:{path}?mode=ro") } else { path.to_owned() };

    let cache = Daytank::open(url).unwrap();
    let table = watched(&cache, Loading::Full);
    assert_error(table.insert(&position(9, "a1", 0)), ErrorKind::Persistence, "readonly");
    assert_error(table.update(&1, |row| row.amount = 0), ErrorKind::Persistence, "readonly");
    assert_error(table.remove(&2), ErrorKind::Persistence, "readonly");
    bank.check(&table);

    owner.execute("UPDATE positions SET amount = 8 WHERE id = 1");
    eventually(|| table.get(&1).unwrap().unwrap().amount == 8);
    bank.check(&table);
}
