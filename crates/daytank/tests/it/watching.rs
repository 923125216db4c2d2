//! The change log: every commit by anybody is seen, at the cost of the changed rows.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use daytank::{Daytank, ErrorKind, Loading, TableCache};
use daytank_testkit::{Backend, ChildProcess, Role, eventually};

use crate::accounts::{Bank, CREATE, HOUR, Position, each_bank, each_loading, position, watched};
use crate::failures::assert_error;
use crate::routes::{each_route, everywhere};

const LOG: &str = "__daytank_changes_v1";

/// Runs each script as an outside writer, and checks that a full cache follows it.
fn follows(
    wanted: &[Backend],
    setup: impl Fn(Backend) -> &'static str,
    scripts: impl Fn(Backend) -> Vec<&'static str>,
) {
    crate::routes::each_route_to(wanted, 20, |bank| {
        bank.db.execute(setup(bank.db.backend()));
        bank.bank.open_by_hand();
        let cache = bank.open_by_hand();
        let tables = [Loading::Full, Loading::Lazy].map(|loading| cache.watched(loading));
        for script in scripts(bank.db.backend()) {
            println!("after {script}");
            tables.iter().for_each(|table| bank.check(table));
            let before = bank.truth();
            bank.db.execute(script);
            assert_ne!(bank.truth(), before);
            cache.sync().unwrap();
            tables.iter().for_each(|table| bank.check(table));
            assert!(cache.health().is_current(), "{:?}", cache.health());
        }
    });
}

#[test]
fn watching_without_triggers_says_what_to_run() {
    each_bank(1, |bank| {
        let cache = bank.open();
        let watch = || cache.table::<Position>().watch().build();
        assert_error(watch(), ErrorKind::Schema, "install_triggers");
        let sql = cache.trigger_sql::<Position>().unwrap();
        assert!(bank.db.connect().try_execute(&format!("SELECT * FROM {LOG}")).is_err());
        for _ in 0..2 {
            bank.db.execute(sql.up());
            watch().unwrap();
        }
        bank.db.execute(sql.down());
        assert_error(watch(), ErrorKind::Schema, "install_triggers");
        cache.install_triggers::<Position>().unwrap();
        cache.remove_triggers::<Position>().unwrap();
        assert_error(watch(), ErrorKind::Schema, "install_triggers");
    });
}

#[test]
fn outside_writes_cost_only_the_changed_rows() {
    everywhere(40, |bank, loading| {
        let cache = bank.open_by_hand();
        let table = cache.watched(loading);
        bank.check(&table);
        table.reset_stats();
        bank.bank.open_by_hand();
        bank.db.execute(
            "UPDATE positions SET account = 'a0' WHERE id = 1; UPDATE positions SET id = 42 WHERE id = 2; \
             DELETE FROM positions WHERE id = 3; INSERT INTO positions VALUES (41, 'nobody', 0, NULL, 1)",
        );
        cache.sync().unwrap();
        bank.check(&table);
        assert!(loading == Loading::Off || table.stats().rows_loaded == 3, "{:?}", table.stats());
    });
}

#[test]
fn another_process_is_followed_without_being_asked() {
    if let Some(role) = Role::current() {
        let table = Daytank::open(role.argument()).unwrap().table::<Position>().build().unwrap();
        return drop(table.insert(&position(9, "child", 0)).unwrap());
    }
    each_bank(3, |bank| {
        let cache = bank.open();
        cache.install_triggers::<Position>().unwrap();
        let table = cache.table::<Position>().loading(Loading::Full).watch().build().unwrap();
        ChildProcess::spawn("writer", bank.db.url()).join();
        // The mock clock stands still, so only the follower can bring the news.
        eventually(|| table.get(&9).unwrap().is_some());
        assert_eq!(table.stats().lag, Some(Duration::ZERO));
    });
}

#[test]
fn transactions_that_commit_out_of_order_are_both_seen() {
    each_route(3, |bank| {
        let cache = bank.open_by_hand();
        let table = cache.watched(Loading::Full);
        let mut slow = bank.db.connect();
        slow.execute("BEGIN; SAVEPOINT inner_one; UPDATE positions SET amount = 1 WHERE id = 1");
        if !bank.is_sqlite() {
            bank.db.execute("UPDATE positions SET amount = 2 WHERE id = 2");
        }
        for _ in 0..2 {
            cache.sync().unwrap();
            bank.check(&table);
        }
        slow.execute("COMMIT");
        cache.sync().unwrap();
        assert_eq!(table.get(&1).unwrap().unwrap().amount, 1);
    });
}

#[test]
fn cascades_truncation_and_replacement_are_seen() {
    let setup = |backend| match backend {
        Backend::Sqlite => {
            "CREATE TABLE accounts (name TEXT PRIMARY KEY); INSERT INTO accounts SELECT DISTINCT account FROM positions; \
             ALTER TABLE positions RENAME TO old; CREATE TABLE positions (id INTEGER PRIMARY KEY, \
             account TEXT REFERENCES accounts ON DELETE CASCADE, amount BIGINT UNIQUE, note TEXT, version BIGINT); \
             INSERT INTO positions SELECT * FROM old; \
             CREATE UNIQUE INDEX notes ON positions (lower(note) DESC, account) WHERE version = 7"
        }
        Backend::Postgres => {
            "CREATE TABLE accounts (name TEXT PRIMARY KEY); INSERT INTO accounts SELECT DISTINCT account FROM positions; \
             ALTER TABLE positions ADD FOREIGN KEY (account) REFERENCES accounts ON DELETE CASCADE"
        }
        Backend::Mariadb | Backend::Mysql => {
            "CREATE TABLE banks (id INT PRIMARY KEY); INSERT INTO banks VALUES (0), (1); \
             CREATE TABLE accounts (name VARCHAR(9) PRIMARY KEY, bank INT, FOREIGN KEY (bank) REFERENCES banks (id) ON DELETE CASCADE); \
             INSERT INTO accounts SELECT DISTINCT account, account = 'a4' FROM positions; \
             ALTER TABLE positions MODIFY account VARCHAR(9) NOT NULL, ADD UNIQUE (amount), \
             ADD FOREIGN KEY (account) REFERENCES accounts (name) ON DELETE CASCADE ON UPDATE CASCADE"
        }
    };
    follows(Backend::ALL, setup, |backend| {
        let own: &[_] = match backend {
            Backend::Sqlite => &[
                "REPLACE INTO positions VALUES (30, 'a1', 10, 'x', 7)",
                "REPLACE INTO positions VALUES (31, 'a1', 11, 'X', 7)",
                "UPDATE OR REPLACE positions SET amount = 30 WHERE id = 4",
                "INSERT INTO positions VALUES (5, 'a1', 0, NULL, 1) ON CONFLICT (id) DO UPDATE SET amount = 5",
                "DELETE FROM positions",
            ],
            Backend::Postgres => &[
                "SET session_replication_role = replica; UPDATE positions SET amount = 0",
                "ALTER TABLE positions ALTER amount TYPE bigint USING amount + 1",
                "BEGIN; ALTER TABLE positions RENAME id TO other; DELETE FROM positions WHERE other = 1; \
                 ALTER TABLE positions RENAME other TO id; COMMIT",
                "TRUNCATE accounts CASCADE",
            ],
            Backend::Mariadb | Backend::Mysql => &[
                "UPDATE accounts SET name = 'A3' WHERE name = 'a3'",
                "DELETE FROM banks WHERE id = 1",
                "REPLACE INTO accounts VALUES ('a0', 0)",
                "REPLACE INTO positions VALUES (30, 'a1', 10, 'x', 7)",
                "INSERT INTO positions VALUES (31, 'a1', 10, NULL, 1) ON DUPLICATE KEY UPDATE note = 'X'",
                "ALTER TABLE positions RENAME COLUMN id TO other; DELETE FROM positions WHERE other = 6; \
                 ALTER TABLE positions RENAME COLUMN other TO id",
                "TRUNCATE positions",
            ],
        };
        [&["DELETE FROM accounts WHERE name = 'a2'"], own].concat()
    });
}

#[test]
fn replacement_through_a_default_or_a_computed_column_is_seen() {
    let setup = "ALTER TABLE positions ADD COLUMN slot TEXT NOT NULL DEFAULT no1; UPDATE positions SET slot = 'no' || id; \
        ALTER TABLE positions ADD COLUMN pair AS (account || amount); \
        CREATE UNIQUE INDEX slots ON positions (slot); CREATE UNIQUE INDEX pairs ON positions (pair)";
    let scripts = vec![
        "REPLACE INTO positions VALUES (30, 'z', 0, NULL, 1, NULL)",
        "UPDATE OR REPLACE positions SET amount = 20 WHERE id = 7",
    ];
    follows(&[Backend::Sqlite], |_| setup, |_| scripts.clone());
}

#[test]
fn installing_again_does_not_wait_for_writers() {
    each_bank(3, |bank| {
        let cache = bank.open_by_hand();
        let mut writer = bank.db.connect();
        writer.execute("BEGIN; UPDATE positions SET amount = 0");
        if bank.is_sqlite() {
            writer.execute("COMMIT");
        }
        assert!(cache.install_triggers::<Position>().is_ok());
    });
}

#[test]
fn partitions_are_followed() {
    let setup = |backend| match backend {
        Backend::Postgres => {
            "ALTER TABLE positions RENAME TO old; CREATE TABLE positions (LIKE old INCLUDING ALL) PARTITION BY RANGE (id); \
             CREATE TABLE low PARTITION OF positions FOR VALUES FROM (0) TO (10); \
             CREATE TABLE high PARTITION OF positions DEFAULT; INSERT INTO positions SELECT * FROM old"
        }
        _ => {
            "CREATE TABLE spare LIKE positions; ALTER TABLE positions PARTITION BY RANGE (id) \
             (PARTITION low VALUES LESS THAN (10), PARTITION middle VALUES LESS THAN (15), \
             PARTITION high VALUES LESS THAN MAXVALUE)"
        }
    };
    follows(crate::accounts::SERVERS, setup, |backend| match backend {
        Backend::Postgres => vec![
            "UPDATE low SET amount = 0",
            "UPDATE positions SET id = 50 WHERE id = 1",
            "TRUNCATE low",
            "ALTER TABLE positions DETACH PARTITION high",
        ],
        _ => vec![
            "UPDATE positions SET id = 50 WHERE id = 1",
            "ALTER TABLE positions TRUNCATE PARTITION low",
            "ALTER TABLE positions EXCHANGE PARTITION middle WITH TABLE spare",
            "ALTER TABLE positions DROP PARTITION high",
        ],
    });
}

#[test]
fn a_migration_that_drops_the_triggers_is_noticed() {
    each_bank(6, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Background);
        bank.db.execute(&format!(
            "CREATE TABLE copy AS SELECT * FROM positions; DROP TABLE positions; {CREATE} \
             INSERT INTO positions SELECT * FROM copy WHERE id > 1"
        ));
        cache.sync().unwrap();
        assert!(cache.health().problem().unwrap().to_string().contains("install_triggers"));
        assert!(!cache.health().is_current());
        bank.check(&table);
        bank.db.execute("UPDATE positions SET amount = 0");
        bank.check(&table);

        cache.install_triggers::<Position>().unwrap();
        cache.sync().unwrap();
        assert!(cache.health().is_current() && table.wait_loaded(HOUR).unwrap());
        assert_eq!(table.stats().rows_held, 5);
        bank.check(&table);
    });
}

#[test]
fn triggers_that_were_off_between_two_polls_are_noticed() {
    each_bank(6, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        let sql = cache.trigger_sql::<Position>().unwrap();
        bank.db.execute(&format!("{} UPDATE positions SET amount = 0; {}", sql.down(), sql.up()));
        cache.sync().unwrap();
        bank.check(&table);
        if bank.is_sqlite() {
            bank.db.execute("CREATE UNIQUE INDEX later ON positions (id + amount)");
            cache.sync().unwrap();
            assert!(!cache.health().is_current());
        }
    });
}

#[test]
fn the_triggers_never_fail_a_write() {
    each_bank(3, |bank| {
        bank.db.execute("ALTER TABLE positions ADD COLUMN spare TEXT");
        bank.open_by_hand();
        bank.db.execute("ALTER TABLE positions DROP COLUMN spare; ALTER TABLE positions RENAME COLUMN id TO other");
        bank.db.execute("UPDATE positions SET amount = 1");
        if bank.db.backend().is_mysql_like() {
            bank.db.execute(&format!("DROP TABLE {LOG}; UPDATE positions SET amount = other - 1"));
        }
        if bank.db.backend() == Backend::Postgres {
            let role = format!("writer_{}", bank.db.text("SELECT current_database()"));
            bank.db.execute(&format!("CREATE ROLE {role}; GRANT ALL ON positions TO {role}"));
            bank.db.execute(&format!("SET ROLE {role}; SET search_path = ''; UPDATE public.positions SET amount = amount + 1"));
            bank.db.execute(&format!("DROP TABLE {LOG}; UPDATE positions SET amount = amount - 1"));
        }
        assert_eq!(bank.db.integer("SELECT sum(amount) FROM positions"), 3);
    });
}

#[test]
fn on_sqlite_the_down_sql_frees_a_table_whose_log_was_dropped() {
    let bank = Bank::on(daytank_testkit::TestDatabase::new(Backend::Sqlite), 3);
    let sql = bank.open_by_hand().trigger_sql::<Position>().unwrap();
    bank.db.execute(&format!("DROP TABLE {LOG}"));
    assert!(bank.db.connect().try_execute("DELETE FROM positions").is_err());
    bank.db.execute(sql.down());
    bank.db.execute("DELETE FROM positions");
}

fn change_while_paused(bank: &Bank, meanwhile: impl Fn(&Daytank)) -> TableCache<Position> {
    let cache = bank.open_by_hand();
    let table = watched(&cache, Loading::Full);
    bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id = 1");
    bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id = 2");
    meanwhile(&cache);
    cache.sync().unwrap();
    table.wait_loaded(HOUR).unwrap();
    bank.check(&table);
    table
}

#[test]
fn the_log_prunes_itself_and_a_reader_that_it_passes_reloads() {
    each_bank(6, |bank| {
        let table = change_while_paused(bank, |cache| {
            cache.set_log_retention(Duration::from_millis(1)).unwrap();
            let other = bank.open();
            let _follower = other.table::<Position>().watch().build().unwrap();
            eventually(|| bank.db.integer(&format!("SELECT count(*) FROM {LOG}")) <= 1);
        });
        assert_eq!(table.stats().rows_loaded, 12);
    });
}

#[test]
fn a_log_that_was_cut_by_hand_makes_its_readers_reload() {
    each_bank(6, |bank| {
        let first = match bank.db.backend() {
            Backend::Sqlite => "k0 = 1",
            Backend::Postgres => "key = '{1}'",
            Backend::Mariadb | Backend::Mysql => "row_key LIKE '31,%'",
        };
        let empty = if bank.is_sqlite() { "DELETE FROM" } else { "TRUNCATE" };
        for cut in [format!("DELETE FROM {LOG} WHERE {first}"), format!("{empty} {LOG}")] {
            change_while_paused(bank, |_| bank.db.execute(&cut));
        }
    });
}

#[test]
fn restoring_an_older_copy_makes_its_readers_reload() {
    each_bank(6, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        bank.db.execute(&format!("CREATE TABLE old_rows AS SELECT * FROM positions; CREATE TABLE old_log AS SELECT * FROM {LOG}"));
        bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 1");
        cache.sync().unwrap();
        bank.check(&table);
        // The restored log grows past the cursor again, with other changes under the same ids.
        bank.db.execute(&format!(
            "DELETE FROM positions; INSERT INTO positions SELECT * FROM old_rows; DELETE FROM {LOG}; \
             INSERT INTO {LOG} SELECT * FROM old_log; UPDATE positions SET amount = 5 WHERE id > 2"
        ));
        cache.sync().unwrap();
        bank.check(&table);
    });
}

#[test]
fn a_huge_update_is_followed_in_bounded_memory() {
    each_bank(0, |bank| {
        let cache = bank.open_by_hand();
        let table = cache
            .table::<Position>()
            .loading(Loading::Lazy)
            .max_entries(50)
            .max_staleness(2 * HOUR)
            .build()
            .unwrap();
        assert!(
            table.get(&7).unwrap().is_none()
                && table.get_by(Position::BY_NOTE, "none").unwrap().is_empty()
        );
        // Key by key, this absence would have stood. So its loss shows that no keys were listed.
        assert!(table.get(&-1).unwrap().is_none());
        bank.refill(100_001);
        cache.sync().unwrap();
        assert_eq!(table.stats().budget_used, Some(0));
        assert_eq!(table.get(&7).unwrap().unwrap().amount, 70);
    });
}

#[test]
fn verify_reports_differing_keys() {
    each_loading(20, |bank, loading| {
        let table = bank.table(loading);
        bank.check(&table);
        assert!(table.verify().unwrap().differing().is_empty());
        bank.db.execute(
            "UPDATE positions SET amount = 0 WHERE id = 5; DELETE FROM positions WHERE id = 6; \
             INSERT INTO positions VALUES (70, 'x', 0, NULL, 1)",
        );
        let found = table.verify().unwrap();
        assert_eq!(found.rows_checked(), 20);
        assert_eq!(found.differing(), if loading == Loading::Off { &[][..] } else { &[5, 6, 70] });
        table.invalidate_many(found.differing());
        bank.check(&table);
    });
}

#[test]
fn verify_raises_no_false_alarm_under_writes() {
    each_route(20, |bank| {
        let cache = bank.open_by_hand();
        let (table, stop) = (cache.watched(Loading::Full), AtomicBool::new(false));
        let alarms = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !stop.load(Relaxed) {
                    table.update(&1, |row| row.amount += 1).unwrap();
                }
            });
            let mut outside = bank.db.connect();
            let rounds = (0..15).map(|round| {
                outside
                    .execute(&format!("UPDATE positions SET account = 'r{round}' WHERE id > 10"));
                table.verify().and_then(|found| table.get_all().map(|_| found.differing().len()))
            });
            let alarms: Result<usize, _> = rounds.sum();
            stop.store(true, Relaxed);
            alarms
        });
        assert_eq!(alarms.unwrap(), 0);
    });
}
