//! Collations, engines, privileges, and changes that fire no trigger.

use bigdecimal::BigDecimal;
use daytank::{Cached, Daytank, ErrorKind, Loading};
use daytank_testkit::Backend;
use diesel::prelude::*;
use diesel::sql_types::BigInt;

use super::on_both;
use crate::accounts::{HOUR, Position, watched};
use crate::failures::assert_error;

#[test]
fn a_refusal_gives_the_statement_that_fixes_it() {
    on_both(6, |bank| {
        let build = || bank.open().table::<Position>().build();
        bank.db.execute("ALTER TABLE positions ENGINE = MyISAM");
        let error = build().unwrap_err().to_string();
        bank.db.execute(&error[error.find("ALTER TABLE").expect(&error)..]);
        bank.check(&build().unwrap());
    });
}

#[test]
fn a_swapped_table_and_a_new_cascade_are_noticed() {
    on_both(6, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        for (migration, write) in [
            (
                "CREATE TABLE new LIKE positions; INSERT INTO new SELECT * FROM positions WHERE id > 1; \
                 RENAME TABLE positions TO old, new TO positions",
                "DELETE FROM positions WHERE id = 2",
            ),
            (
                "CREATE TABLE ids (id BIGINT PRIMARY KEY) SELECT id FROM positions; \
                 ALTER TABLE positions ADD FOREIGN KEY (id) REFERENCES ids (id) ON DELETE CASCADE",
                "DELETE FROM ids WHERE id = 3",
            ),
        ] {
            bank.db.execute(migration);
            cache.sync().unwrap();
            assert!(cache.health().problem().unwrap().to_string().contains("install_triggers"));
            bank.check(&table);
            cache.install_triggers::<Position>().unwrap();
            cache.sync().unwrap();
            assert!(cache.health().is_current() && table.wait_loaded(HOUR).unwrap());
            bank.db.execute(write);
            cache.sync().unwrap();
            bank.check(&table);
        }
        cache.remove_triggers::<Position>().unwrap();
        let left = "SELECT event_object_table FROM information_schema.triggers WHERE trigger_schema = database()";
        assert_eq!(bank.db.texts(left), ["__daytank_changes_v1"]);
    });
}

#[test]
fn a_watcher_is_told_which_privilege_it_lacks_and_a_writer_needs_none() {
    on_both(6, |bank| {
        bank.open_by_hand();
        let name = bank.db.text("SELECT database()");
        let (user, url) = (format!("{name}@'127.0.0.1'"), bank.db.url().replace("root", &name));
        bank.db
            .execute(&format!("CREATE USER {user}; GRANT SELECT, UPDATE ON positions TO {user}"));
        let open = || Daytank::builder().url(&url).poll_interval(HOUR).open().unwrap();
        open().table::<Position>().build().unwrap().update(&1, |row| row.amount = 0).unwrap();

        let watch = || open().table::<Position>().max_staleness(2 * HOUR).build();
        bank.db.execute(&format!(
            "REVOKE UPDATE ON positions FROM {user}; GRANT SELECT ON {name}.* TO {user}"
        ));
        assert_error(watch(), ErrorKind::Schema, "TRIGGER privilege");
        bank.db.execute(&format!("GRANT TRIGGER ON positions TO {user}"));
        let is_mariadb = bank.db.backend() == Backend::Mariadb;
        assert_error(watch(), ErrorKind::Schema, "GRANT PROCESS");
        bank.db.execute(&format!("GRANT PROCESS ON *.* TO {user}"));
        bank.check(&watch().unwrap());
        bank.db.execute(
            "CREATE TABLE ids (id BIGINT PRIMARY KEY) SELECT id FROM positions; \
             ALTER TABLE positions ADD FOREIGN KEY (id) REFERENCES ids (id) ON DELETE CASCADE",
        );
        let advice = if is_mariadb { "whole database" } else { "install_triggers" };
        assert_error(watch(), ErrorKind::Schema, advice);
    });
}

#[test]
fn a_watcher_with_rights_on_some_columns_misses_no_cascade() {
    on_both(6, |bank| {
        let admin = bank.open_by_hand();
        let name = bank.db.text("SELECT database()");
        let (user, url) = (format!("{name}@'127.0.0.1'"), bank.db.url().replace("root", &name));
        bank.db.execute(&format!(
            "CREATE USER {user}; GRANT PROCESS ON *.* TO {user}; GRANT TRIGGER ON {name}.* TO {user}; \
             GRANT SELECT ON __daytank_changes_v1 TO {user}; GRANT SELECT ON __daytank_log_v1 TO {user}; \
             GRANT SELECT (id, account, amount, note, version) ON positions TO {user}; \
             CREATE TABLE owners (id BIGINT PRIMARY KEY) SELECT id FROM positions; \
             ALTER TABLE positions ADD owner BIGINT, ADD FOREIGN KEY (owner) REFERENCES owners (id) ON DELETE CASCADE; \
             UPDATE positions SET owner = id"
        ));
        let cache = Daytank::builder().url(&url).poll_interval(HOUR).open().unwrap();
        let watch = || cache.table::<Position>().max_staleness(2 * HOUR).build();
        assert_error(watch(), ErrorKind::Schema, "install_triggers");
        admin.install_triggers::<Position>().unwrap();
        let table = watch().unwrap();
        assert!(table.get(&3).unwrap().is_some());
        bank.db.execute("DELETE FROM owners WHERE id = 3");
        cache.sync().unwrap();
        assert!(table.get(&3).unwrap().is_none());
    });
}

#[test]
fn version_floors_that_a_user_may_not_read_are_not_taken_for_missing() {
    on_both(3, |bank| {
        let removed = bank.open().table::<Position>().build().unwrap();
        let row = removed.get(&1).unwrap().unwrap();
        removed.remove(&1).unwrap();
        let name = bank.db.text("SELECT database()");
        let (user, url) = (format!("{name}@'127.0.0.1'"), bank.db.url().replace("root", &name));
        bank.db.execute(&format!("CREATE USER {user}; GRANT ALL ON positions TO {user}"));
        let table = Daytank::open(&url).unwrap().table::<Position>().build().unwrap();
        let error = table.insert(&row).unwrap_err().to_string();
        assert!(error.contains("__daytank_versions_v1"), "{error}");
        bank.db.execute(&format!("GRANT SELECT ON __daytank_versions_v1 TO {user}"));
        assert!(table.insert(&row).unwrap().version > row.version);
    });
}

#[test]
fn logged_keys_of_each_kind_read_back_whatever_the_writers_settings() {
    diesel::table! {
        events (at, price, tag, serial) {
            at -> Timestamp, price -> Numeric, tag -> Binary, serial -> Unsigned<BigInt>, seen -> Integer,
        }
    }
    #[derive(Queryable, Cached)]
    #[diesel(primary_key(at, price, tag, serial))]
    struct Event {
        at: chrono::NaiveDateTime,
        price: BigDecimal,
        tag: Vec<u8>,
        serial: u64,
        seen: i32,
    }
    on_both(0, |bank| {
        bank.db.execute(&format!(
            "CREATE TABLE events (at TIMESTAMP(6) DEFAULT now(6), price DECIMAL(9, 2), tag VARBINARY(9), \
             serial BIGINT UNSIGNED, seen INT, PRIMARY KEY (at, price, tag, serial)); \
             INSERT INTO events SELECT '2026-03-04 05:06:07.123456', -1.5, x'ff2c00', ~seq, 0 FROM {}",
            super::numbers(5),
        ));
        let cache = bank.open_by_hand();
        cache.install_triggers::<Event>().unwrap();
        let events = cache.table::<Event>().loading(Loading::Full).chunk_rows(2);
        let events = events.max_staleness(2 * HOUR).build().unwrap();
        bank.db
            .execute("SET time_zone = '+05:30', NAMES latin1; UPDATE events SET seen = 1 LIMIT 2");
        cache.sync().unwrap();
        let seen: i32 = events.get_all().unwrap().iter().map(|event| event.seen).sum();
        assert_eq!((seen, events.stats().rows_loaded), (2, 7));
    });
}

#[test]
fn a_query_whose_tables_cannot_be_known_is_not_kept_past_a_sync() {
    on_both(6, |bank| {
        bank.db.execute(
            "CREATE FUNCTION total() RETURNS BIGINT READS SQL DATA RETURN (SELECT count(*) FROM positions); \
             CREATE VIEW totals AS SELECT total() AS n; \
             CREATE VIEW few AS WITH low AS (SELECT id FROM positions WHERE id < 3) SELECT count(*) AS n FROM low; \
             CREATE VIEW nested AS SELECT n FROM few",
        );
        let cache = bank.open_by_hand();
        type Load = Box<dyn Fn(&str) -> Vec<i64>>;
        let load: Load = with_connection!(bank.db.backend(), Conn, {
            let queries = cache.queries::<Conn>().max_staleness(2 * HOUR).build().unwrap();
            Box::new(move |sql| {
                let found = queries.load::<i64>(diesel::select(diesel::dsl::sql::<BigInt>(sql)));
                vec![found.unwrap()[0], queries.stats().hits as i64]
            })
        });
        for (sql, id) in
            ["TOTAL ()", "n FROM totals", "count(*) /*! FROM positions */"].iter().zip(4..)
        {
            let before = load(sql)[0];
            bank.db.execute(&format!("DELETE FROM positions WHERE id = {id}"));
            cache.sync().unwrap();
            assert_eq!(load(sql)[0], before - 1, "{sql}");
        }
        let twice = [(); 2].map(|()| load("n FROM nested"));
        assert_eq!(twice, [[2, 0], [2, 1]]);
        bank.db.execute("TRUNCATE positions");
        cache.sync().unwrap();
        assert_eq!(load("n FROM nested")[0], 0);
    });
}

#[test]
fn a_truncate_is_seen_wherever_the_table_lies_and_whatever_its_name() {
    diesel::table! {
        #[sql_name = "Café #1/a_b"]
        cafes (id) { id -> BigInt }
    }
    #[derive(Queryable, Cached)]
    #[diesel(table_name = cafes)]
    struct Cafe {
        id: i64,
    }
    for place in ["", "TABLESPACE innodb_system"] {
        on_both(0, |bank| {
            bank.db.execute(&format!(
                "CREATE TABLE `Café #1/a_b` (id BIGINT PRIMARY KEY) {place} SELECT 1 AS id"
            ));
            let cache = bank.open_by_hand();
            cache.install_triggers::<Cafe>().unwrap();
            let cafes = cache.table::<Cafe>().max_staleness(2 * HOUR).build().unwrap();
            assert_eq!(cafes.get_all().unwrap()[0].id, 1);
            bank.db.execute("TRUNCATE `Café #1/a_b`");
            cache.sync().unwrap();
            assert!(cafes.get_all().unwrap().is_empty() && cache.health().is_current());
        });
    }
}

#[test]
fn a_migration_of_another_table_holds_up_no_poll() {
    on_both(3, |bank| {
        let cache = bank.open_by_hand();
        let (table, mut reader) = (watched(&cache, Loading::Full), bank.db.connect());
        reader.execute("CREATE TABLE other (n INT); BEGIN; SELECT * FROM other");
        std::thread::scope(|scope| {
            scope.spawn(|| bank.db.execute("ALTER TABLE other ADD m INT"));
            super::await_statements(bank, "ALTER%", 1);
            bank.db.execute("UPDATE positions SET amount = 0");
            let outcome = cache.sync();
            drop(reader);
            outcome.unwrap();
        });
        bank.check(&table);
    });
}

#[test]
fn the_size_of_a_table_is_not_that_of_yesterday() {
    on_both(0, |bank| {
        let database = daytank_dao::Database::open(bank.db.url(), Default::default()).unwrap();
        let source = database.table::<Position>().unwrap().source;
        bank.db.integer(
            "SELECT table_rows FROM information_schema.tables \
             WHERE table_schema = database() AND table_name = 'positions'",
        );
        bank.refill(500);
        assert!(source.estimate_rows() > Some(100), "{:?}", source.estimate_rows());
    });
}
