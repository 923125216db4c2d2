//! Ordinary dumps restore, and what is restored can be watched.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use daytank::Loading;
use daytank_testkit::{Backend, Durability, PostgresServer, TestDatabase, eventually};

use super::{CHANGES, on, on_postgres, rows_reloaded};
use crate::accounts::{Bank, HOUR, Position, watched};

fn run(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn copy(from: &TestDatabase, options: &str, to: &TestDatabase) {
    let [mut dump, mut restore] = crate::fixtures::dumps::dump_programs(from.backend())
        .map(|name| Command::new(from.backend().program(name)));
    for (command, database) in [(&mut dump, from), (&mut restore, to)] {
        let parts: Vec<_> = database.url().split([':', '/', '@']).collect();
        match parts[..] {
            ["mariadb" | "mysql", _, _, user, host, port, name] => command.args([
                "--no-defaults",
                "--protocol=tcp",
                "-u",
                user,
                "-h",
                host,
                "-P",
                port,
                name,
            ]),
            _ => command.args(["--dbname", database.url()]),
        };
    }
    if from.backend() == Backend::Postgres {
        restore.args(["-X", "-1", "-q", "-v", "ON_ERROR_STOP=1"]);
    }
    run(&mut restore, &run(dump.args(options.split_whitespace()), b""));
}

/// Adds every table of Daytank's, as a start of the application would.
fn migrate(bank: &Bank) {
    bank.open_by_hand();
    let database = daytank_dao::Database::open(bank.db.url(), Default::default()).unwrap();
    database.object_store().unwrap();
    database.receipts().maintain(0).unwrap();
}

fn use_a_while(bank: &Bank) {
    migrate(bank);
    let table = bank.table(Loading::Lazy);
    table.update(&1, |row| row.amount += 1).and_then(|_| table.remove(&6)).unwrap();
}

fn assert_watchable(source: &Bank, target: &Bank, needs_installing: bool) {
    let cache = target.builder().poll_interval(HOUR).open().unwrap();
    if needs_installing {
        cache.install_triggers::<Position>().unwrap();
    }
    let table = watched(&cache, Loading::Full);
    assert_eq!(target.truth(), source.truth());
    target.db.execute("UPDATE positions SET amount = 0 WHERE id = 2");
    assert_eq!(rows_reloaded(&cache, &table), 1, "{:?}", cache.health());
    target.check(&table);
}

#[test]
fn whole_dumps_and_dumps_of_the_data_restore() {
    on(&[Backend::Postgres, Backend::Mariadb, Backend::Mysql], |bank| {
        use_a_while(bank);
        let backend = bank.db.backend();
        let whole = Bank { db: TestDatabase::new(backend), clock: bank.clock.clone() };
        copy(&bank.db, "", &whole.db);
        assert_watchable(bank, &whole, false);
        let data_only: &[&str] = match backend {
            Backend::Postgres => &[
                "--data-only",
                "--data-only --inserts",
                "--data-only --disable-triggers",
                "--clean",
            ],
            _ => &["--no-create-info --skip-triggers"],
        };
        for options in data_only {
            println!("with {options}");
            let migrated = Bank::on(TestDatabase::new(backend), 0);
            migrate(&migrated);
            copy(&bank.db, options, &migrated.db);
            assert_watchable(bank, &migrated, options.contains("--disable-triggers"));
        }
    });
}

#[test]
fn the_rows_of_an_sqlite_file_can_be_copied_into_a_migrated_one() {
    on(&[Backend::Sqlite], |bank| {
        use_a_while(bank);
        let migrated = Bank::on(TestDatabase::new(Backend::Sqlite), 0);
        migrate(&migrated);
        let tables = bank.db.texts("SELECT name FROM sqlite_master WHERE type = 'table'");
        let inserts =
            tables.iter().map(|name| format!("INSERT INTO main.{name} SELECT * FROM dump.{name};"));
        migrated.db.execute(&format!(
            "ATTACH '{}' AS dump; {}",
            bank.db.url(),
            String::from_iter(inserts)
        ));
        assert_watchable(bank, &migrated, false);
    });
}

#[test]
fn a_restore_into_a_younger_cluster_reloads_once_at_most() {
    on_postgres(|bank| {
        bank.db.execute("DO $$ BEGIN FOR n IN 1..5000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$");
        use_a_while(bank);
        bank.db.execute(&format!(
            "DELETE FROM {CHANGES} WHERE watch = ''; UPDATE positions SET amount = 1; \
             UPDATE __daytank_log_v1 SET mark = pg_current_xact_id(), prune_below = pg_current_xact_id(), marked_at = now()"
        ));
        let server = PostgresServer::start(Durability::Off);
        let young = Bank { db: TestDatabase::on(&server), clock: bank.clock.clone() };
        copy(&bank.db, "", &young.db);
        let cache = young.builder().poll_interval(HOUR).open().unwrap();
        let table = watched(&cache, Loading::Full);
        let feed =
            daytank_dao::Database::open(young.db.url(), Default::default()).unwrap().change_feed();
        for round in 0..3 {
            young.db.execute(&format!("UPDATE positions SET amount = {round} WHERE id = 2"));
            eventually(|| feed.maintain().unwrap() > Duration::from_secs(1));
            assert_eq!(rows_reloaded(&cache, &table), 1, "round {round}");
        }
        assert_eq!(
            young.db.integer(&format!(
                "SELECT count(*) FROM {CHANGES} WHERE xid > pg_current_xact_id()"
            )),
            0
        );
    });
}
