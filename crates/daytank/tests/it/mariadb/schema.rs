//! Collations, engines, privileges, and changes that fire no trigger.

use bigdecimal::BigDecimal;
use daytank::{Cached, Daytank, ErrorKind, Loading};
use diesel::prelude::*;
use diesel::sql_types::BigInt;

use super::on_mariadb;
use crate::accounts::{HOUR, Position, watched};
use crate::failures::assert_error;

#[test]
fn a_refusal_gives_the_statement_that_fixes_it() {
    on_mariadb(6, |bank| {
        let build = || bank.open().table::<Position>().build();
        bank.db.execute("ALTER TABLE positions ENGINE = MyISAM");
        let error = build().unwrap_err().to_string();
        bank.db.execute(&error[error.find("ALTER TABLE").expect(&error)..]);
        bank.check(&build().unwrap());
    });
}

#[test]
fn a_swapped_table_and_a_new_cascade_are_noticed() {
    on_mariadb(6, |bank| {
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
    on_mariadb(6, |bank| {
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
        assert_error(watch(), ErrorKind::Schema, "GRANT PROCESS");
        bank.db.execute(&format!("GRANT PROCESS ON *.* TO {user}"));
        bank.check(&watch().unwrap());
        bank.db.execute(
            "CREATE TABLE ids (id BIGINT PRIMARY KEY) SELECT id FROM positions; \
             ALTER TABLE positions ADD FOREIGN KEY (id) REFERENCES ids (id) ON DELETE CASCADE",
        );
        assert_error(watch(), ErrorKind::Schema, "whole database");
    });
}

#[test]
fn version_floors_that_a_user_may_not_read_are_not_taken_for_missing() {
    on_mariadb(3, |bank| {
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
    on_mariadb(0, |bank| {
        bank.db.execute(
            "CREATE TABLE events (at TIMESTAMP(6) DEFAULT 0, price DECIMAL(9, 2), tag VARBINARY(9), \
             serial BIGINT UNSIGNED, seen INT, PRIMARY KEY (at, price, tag, serial)); \
             INSERT INTO events SELECT '2026-03-04 05:06:07.123456', -1.5, x'ff2c00', ~seq, 0 FROM seq_1_to_5",
        );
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
    on_mariadb(6, |bank| {
        bank.db.execute(
            "CREATE FUNCTION total() RETURNS BIGINT RETURN (SELECT count(*) FROM positions); \
             CREATE VIEW totals AS SELECT total() AS n; \
             CREATE VIEW few AS WITH low AS (SELECT id FROM positions WHERE id < 3) SELECT count(*) AS n FROM low; \
             CREATE VIEW nested AS SELECT n FROM few",
        );
        let cache = bank.open_by_hand();
        let queries = cache.queries::<MariadbConnection>().max_staleness(2 * HOUR).build().unwrap();
        let load = |sql: &str| queries.load::<i64>(diesel::select(diesel::dsl::sql::<BigInt>(sql)));
        for (sql, id) in
            ["TOTAL ()", "n FROM totals", "count(*) /*! FROM positions */"].iter().zip(4..)
        {
            let before = load(sql).unwrap()[0];
            bank.db.execute(&format!("DELETE FROM positions WHERE id = {id}"));
            cache.sync().unwrap();
            assert_eq!(*load(sql).unwrap(), [before - 1], "{sql}");
        }
        let twice = [(); 2].map(|()| load("n FROM nested").unwrap()[0]);
        assert_eq!((twice, queries.stats().hits), ([2, 2], 1));
        bank.db.execute("TRUNCATE positions");
        cache.sync().unwrap();
        assert_eq!(*load("n FROM nested").unwrap(), [0]);
    });
}
