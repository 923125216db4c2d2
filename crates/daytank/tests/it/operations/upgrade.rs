//! A process of the latest release runs beside a new one, before and after the triggers are upgraded.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use daytank::Loading;
use daytank_testkit::{Backend, required};

use super::{BOUND, CHANGES, rows_reloaded};
use crate::accounts::{Bank, HOUR, Position, each_bank_of, position};

/// `tests/released/peer.rs`, running.
struct Released(Child);

impl Released {
    fn start(program: &std::ffi::OsStr, bank: &Bank, snapshots: &std::path::Path) -> Self {
        let mut command = Command::new(program);
        command.arg(bank.db.url()).arg(snapshots).stdin(Stdio::piped()).stdout(Stdio::piped());
        Self(command.spawn().unwrap())
    }

    fn ask(&mut self, order: &str) -> String {
        let mut answer = String::new();
        writeln!(self.0.stdin.as_mut().unwrap(), "{order}").unwrap();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        answer
    }

    /// Gives an order, checks the total that the process then sees, and says how many rows it read.
    #[track_caller]
    fn order(&mut self, bank: &Bank, order: &str) -> u64 {
        let answer = self.ask(order);
        let total: i64 = bank.truth().iter().map(|row| row.amount).sum();
        let rows = answer.trim().strip_prefix(&format!("{total} true "));
        rows.unwrap_or_else(|| panic!("expected {total}, from memory: {answer}")).parse().unwrap()
    }
}

impl Drop for Released {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

#[test]
fn old_and_new_processes_follow_each_other_through_an_upgrade() {
    let program = std::env::var_os("DAYTANK_RELEASED_PEER");
    let Some(program) = required(program, "DAYTANK_RELEASED_PEER is not set") else { return };
    for by_migration in [false, true] {
        each_bank_of(&[Backend::Sqlite, Backend::Postgres, Backend::Mariadb], 6, |bank| {
            let folder = tempfile::tempdir().unwrap();
            let snapshots = folder.path().join("snapshots.db");
            Released::start(&program, bank, &snapshots).order(bank, "read");
            let mut old = Released::start(&program, bank, &folder.path().join("other.db"));
            old.order(bank, "read");

            // The new process starts from the old one's snapshot, on the old triggers.
            let cache =
                bank.builder().poll_interval(HOUR).snapshot_file(&snapshots).open().unwrap();
            let table = cache.table::<Position>().loading(Loading::Full).max_staleness(BOUND);
            let table = table.snapshots().build().unwrap();
            assert_eq!((table.stats().rows_restored, table.stats().rows_loaded), (6, 0));

            let both_follow = |old: &mut Released, stage: &str| {
                println!("{stage}");
                old.order(bank, "read");
                rows_reloaded(&cache, &table);
                bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id = 3");
                assert_eq!((old.order(bank, "read"), rows_reloaded(&cache, &table)), (1, 1));
                bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id > 3");
                table.update(&1, |row| row.amount += 1).unwrap();
                old.order(bank, "add");
                old.order(bank, "renew");
                cache.sync().unwrap();
                bank.check(&table);
                let version = table.update(&5, |_| ()).unwrap().unwrap().version;
                table.remove(&5).unwrap();
                assert!(table.insert(&position(5, "a0", 0)).unwrap().version > version);
                assert!(cache.health().is_current() && cache.health().blind_spots().is_empty());
            };
            both_follow(&mut old, "version 1");
            match by_migration {
                true => bank.db.execute(cache.trigger_sql::<Position>().unwrap().up()),
                false => cache.install_triggers::<Position>().unwrap(),
            }
            both_follow(&mut old, "version 2");
            let has_values = match bank.db.backend() {
                Backend::Sqlite => "watch LIKE '%values'",
                Backend::Postgres => "indexed IS NOT NULL",
                Backend::Mariadb | Backend::Mysql => "row_key LIKE '%=%'",
            };
            assert!(
                bank.db.integer(&format!("SELECT count(*) FROM {CHANGES} WHERE {has_values}")) > 0
            );
            old.order(bank, "install");
            both_follow(&mut old, "after the old process has installed again");
            cache.install_triggers::<Position>().unwrap();
            both_follow(&mut old, "version 2 again");
        });
    }
}

#[cfg(all(feature = "client", feature = "server"))]
#[test]
fn old_and_new_clients_and_servers_work_together() {
    let program = std::env::var_os("DAYTANK_RELEASED_PEER");
    let Some(program) = required(program, "DAYTANK_RELEASED_PEER is not set") else { return };
    let (bank, folder) = (
        Bank::on(daytank_testkit::TestDatabase::new(Backend::Sqlite), 6),
        tempfile::tempdir().unwrap(),
    );
    let mut old = Released::start(&program, &bank, &folder.path().join("snapshots.db"));
    let client = crate::remote::client(&bank, old.ask("serve").trim()).build().unwrap();
    let near = client.table::<Position>().loading(Loading::Full).build().unwrap();
    let served = crate::remote::Served::by_hand(&bank);
    for _ in 0..2 {
        served.cache.view().unwrap();
        bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id > 3");
        near.update(&2, |row| row.amount += 1).unwrap();
        old.order(&bank, &served.url());
        client.sync().unwrap();
        near.wait_loaded(HOUR).unwrap();
        bank.check(&near);
    }
    let view = client.view().unwrap();
    crate::failures::assert_error(
        view.table(&near),
        daytank::ErrorKind::Configuration,
        "this release",
    );
}
