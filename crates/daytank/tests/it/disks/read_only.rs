use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use daytank::{Daytank, ErrorKind, ObjectCache};
use daytank_testkit::{ChildProcess, Role, TestConnection};
use rustix::process::{Uid, geteuid};

use super::{ROWS, assert_refused, bank, objects, open, snapshot_file, table_with_snapshots, text};
use crate::accounts::{Bank, Position, position};

const READ_ONLY: &str = "readonly database";

/// A bank with a snapshot and stored objects.
fn stocked_bank() -> Bank {
    let bank = bank();
    let cache = open(&bank, bank.db.url());
    shared_objects(&cache).put("a", &text("a")).unwrap();
    drop(table_with_snapshots(&cache));
    bank
}

fn shared_objects(cache: &Daytank) -> ObjectCache<String> {
    cache.objects("shared").shared().build().unwrap()
}

fn check(bank: &Bank, cache: &Daytank, mut writer: TestConnection) {
    let table = table_with_snapshots(cache);
    assert_eq!(table.stats().rows_restored, ROWS as u64);
    let before = bank.truth();
    assert_refused(table.insert(&position(100, "a1", 0)), READ_ONLY);
    assert_refused(table.update(&1, |row| row.amount = 0), READ_ONLY);
    assert_refused(table.remove(&1), READ_ONLY);
    assert_refused(cache.transaction(|tx| tx.table(&table).remove(&1)), READ_ONLY);
    assert_refused(cache.remove_triggers::<Position>(), READ_ONLY);
    bank.check(&table);
    assert_eq!(bank.truth(), before);

    writer.execute("UPDATE positions SET amount = 7 WHERE id = 5");
    cache.sync().unwrap();
    bank.check(&table);

    // Following an emptied log takes a write, so the table must stop trusting its memory.
    writer
        .execute("UPDATE positions SET amount = 8 WHERE id = 5; DELETE FROM __daytank_changes_v1");
    assert_refused(cache.sync(), READ_ONLY);
    bank.clock.advance(3 * crate::accounts::HOUR);
    bank.check(&table);

    // Owning a set takes a write, and joining a shared one does not.
    assert_refused(objects(cache), READ_ONLY);
    let texts = shared_objects(cache);
    assert!(texts.get("a").unwrap() == Some(text("a")));
    assert_refused(texts.put("a", &text("b")), READ_ONLY);
    assert_refused(texts.remove("a"), READ_ONLY);
    assert!(texts.get("a").unwrap() == Some(text("a")));
}

#[test]
fn a_database_opened_read_only_is_read_and_watched() {
    let bank = stocked_bank();
    check(&bank, &open(&bank, &format!("file:{}?mode=ro", bank.db.url())), bank.db.connect());
}

#[test]
fn files_without_write_permission_are_read_and_watched() {
    if Role::current().is_none() {
        return ChildProcess::spawn("reader", "").join();
    }
    if geteuid().is_root() {
        // Root ignores permissions. The threads that this one starts inherit its user.
        rustix::thread::set_thread_uid(Uid::from_raw(65534)).unwrap();
    }
    let bank = stocked_bank();
    let mut writer = bank.db.connect();
    writer.integer("SELECT count(*) FROM positions");
    for file in [Path::new(bank.db.url()), &snapshot_file(&bank)] {
        fs::set_permissions(file, Permissions::from_mode(0o444)).unwrap();
    }
    let cache = open(&bank, bank.db.url());
    assert_refused(table_with_snapshots(&cache).snapshot(), READ_ONLY);
    check(&bank, &cache, writer);
}

#[test]
fn what_a_read_only_database_lacks_is_an_error() {
    let bank = Bank::on(daytank_testkit::TestDatabase::new(daytank_testkit::Backend::Sqlite), 1);
    let cache = open(&bank, &format!("file:{}?mode=ro", bank.db.url()));
    assert_refused(cache.install_triggers::<Position>(), READ_ONLY);
    assert_refused(objects(&cache), READ_ONLY);
    assert_eq!(
        cache.table::<Position>().watch().build().unwrap_err().kind(),
        ErrorKind::Configuration
    );
    bank.check(&cache.table().build().unwrap());
}
