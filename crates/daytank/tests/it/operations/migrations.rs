//! Changes of schema and of rights, while a cache runs.

use daytank::{Cached, ErrorKind, Loading};
use daytank_testkit::{Backend, eventually};
use diesel::prelude::*;

use super::{GRANTS, on, on_postgres, role, rows_reloaded, watch};
use crate::accounts::{CREATE, HOUR, Position, each_bank, position, watched};
use crate::failures::assert_error;

#[test]
fn a_change_that_fires_no_trigger_is_seen() {
    each_bank(6, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        let rename =
            |from: &str, to: &str| format!("ALTER TABLE positions RENAME COLUMN {from} TO {to};");
        let swap =
            rename("amount", "spare") + &rename("version", "amount") + &rename("spare", "version");
        let again = "ALTER TABLE positions DROP COLUMN amount; ALTER TABLE positions ADD COLUMN amount BIGINT NOT NULL DEFAULT 3";
        for script in [&*swap, again, "UPDATE positions SET amount = id", again] {
            println!("after {script}");
            let before = bank.truth();
            bank.db.execute(script);
            assert_ne!(bank.truth(), before);
            cache.sync().unwrap();
            bank.check(&table);
        }
    });
}

#[test]
fn an_indexed_column_can_be_renamed_or_dropped() {
    each_bank(3, |bank| {
        bank.open_by_hand();
        for change in ["RENAME COLUMN account TO owner", "DROP COLUMN note", "DROP COLUMN owner"] {
            bank.db.execute(&format!("ALTER TABLE positions {change}"));
            let cache = bank.builder().poll_interval(HOUR).open().unwrap();
            let table = cache
                .table::<Amount>()
                .loading(Loading::Full)
                .max_staleness(super::BOUND)
                .build()
                .unwrap();
            bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id = 1");
            assert_eq!(rows_reloaded(&cache, &table), 1, "{change}");
        }
        assert_eq!(bank.db.integer("SELECT amount FROM positions WHERE id = 1"), 13);
    });
}

#[derive(Debug, PartialEq, Queryable, Cached)]
#[diesel(table_name = crate::accounts::positions)]
struct Amount {
    id: i64,
    amount: i64,
}

#[test]
fn what_leaves_the_table_alone_reloads_nothing() {
    each_bank(6, |bank| {
        let cache = bank.open_by_hand();
        let table = watched(&cache, Loading::Full);
        let database = daytank_dao::Database::open(bank.db.url(), Default::default()).unwrap();
        let steps: [&dyn Fn(); 6] = [
            &|| {
                bank.db.execute("CREATE TABLE unrelated (id BIGINT PRIMARY KEY, n BIGINT); CREATE INDEX by_n ON unrelated (n)")
            },
            &|| bank.db.execute("ALTER TABLE unrelated ADD COLUMN more BIGINT"),
            &|| drop(database.object_store().unwrap()),
            &|| bank.db.execute("CREATE TABLE second (id BIGINT)"),
            &|| cache.install_triggers_on("second").unwrap(),
            &|| bank.db.execute("DROP TABLE unrelated"),
        ];
        for (at, step) in steps.iter().enumerate() {
            step();
            assert_eq!(rows_reloaded(&cache, &table), 0, "step {at}");
        }
        if bank.db.backend() == Backend::Postgres {
            ["VACUUM ANALYZE", "CREATE INDEX ON positions (amount)"]
                .iter()
                .for_each(|sql| bank.db.execute(sql));
            assert_eq!(rows_reloaded(&cache, &table), 0);
        }
    });
}

#[test]
fn a_label_that_is_renamed_deep_in_a_type_is_seen() {
    on_postgres(|bank| {
        bank.db.execute(
            "CREATE TYPE mood AS ENUM ('old'); CREATE DOMAIN inner_mood AS mood; CREATE DOMAIN outer_mood AS inner_mood; \
             CREATE TYPE pair AS (moods mood[]); ALTER TABLE positions ALTER note TYPE outer_mood USING 'old'; \
             CREATE TABLE pairs AS SELECT ROW('{old}')::pair AS pair",
        );
        let cache = bank.open_by_hand();
        cache.install_triggers_on("pairs").unwrap();
        let (table, ask) = (watch::<Note>(&cache), super::blind_spots::asker(bank, &cache, false));
        let length = || ask("SELECT length(pair::text)::int8 AS n FROM pairs").unwrap();
        let before = length();
        bank.db.execute("ALTER TYPE mood RENAME VALUE 'old' TO 'newer'");
        cache.sync().unwrap();
        assert_eq!(
            (table.get(&1).unwrap().unwrap().note.as_deref(), length()),
            (Some("newer"), before + 2)
        );
    });
}

#[derive(Debug, PartialEq, Queryable, Cached)]
#[diesel(table_name = crate::accounts::positions)]
struct Note {
    id: i64,
    note: Option<String>,
}

#[test]
fn a_partition_is_gone_after_the_first_step_of_its_detachment() {
    on_postgres(|bank| {
        bank.db.execute(&format!(
            "ALTER TABLE positions RENAME TO low; {} ALTER TABLE positions ATTACH PARTITION low FOR VALUES FROM (0) TO (50)",
            CREATE.replace(';', " PARTITION BY RANGE (id);")
        ));
        let cache = bank.open_by_hand();
        let (table, mut reader) = (watched(&cache, Loading::Full), bank.db.connect());
        reader.execute("BEGIN; SELECT * FROM positions");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                bank.db.execute("ALTER TABLE positions DETACH PARTITION low CONCURRENTLY")
            });
            eventually(|| {
                bank.db.integer("SELECT count(*) FROM pg_inherits WHERE inhdetachpending") > 0
            });
            let found = cache.sync().and_then(|()| table.get(&1));
            reader.execute("COMMIT");
            assert_eq!(found.unwrap(), None);
        });
    });
}

#[test]
fn rows_are_not_served_once_the_right_to_read_them_is_gone() {
    on_postgres(|bank| {
        bank.open_by_hand();
        let (name, url) = role(bank, GRANTS);
        let cache = bank.builder().url(url).poll_interval(HOUR).open().unwrap();
        let table = watched(&cache, Loading::Full);
        bank.db.execute(&format!("REVOKE SELECT ON positions FROM {name}"));
        cache.sync().unwrap();
        assert_error(table.get(&1), ErrorKind::Persistence, "permission denied");
    });
}

#[test]
fn no_call_fails_when_a_column_is_widened() {
    on(&[Backend::Postgres, Backend::Mariadb, Backend::Mysql], |bank| {
        let cache = bank.open_by_hand();
        let (table, ask) = (
            cache.table::<Position>().loading(Loading::Off).build().unwrap(),
            super::blind_spots::asker(bank, &cache, false),
        );
        for width in 10..14 {
            bank.db.execute(&match bank.db.backend() {
                Backend::Postgres => {
                    format!("ALTER TABLE positions ALTER account TYPE varchar({width})")
                }
                _ => format!("ALTER TABLE positions MODIFY account VARCHAR({width}) NOT NULL"),
            });
            let name = "x".repeat(width as usize);
            // Each kind of call takes its turn at being the first after a migration.
            for call in 0..3 {
                match (call + width) % 3 {
                    0 => drop(table.upsert(&position(width, &name, 0)).unwrap()),
                    1 => drop(table.update(&1, |row| row.account = name.clone()).unwrap()),
                    _ => bank.check(&table),
                }
            }
            assert_eq!(ask("SELECT id AS n FROM positions WHERE id = 1").unwrap(), 1);
        }
    });
}

#[cfg(feature = "postgres")]
#[test]
fn a_cached_query_outlives_its_plan() {
    use crate::accounts::positions;

    on_postgres(|bank| {
        let queries = bank.open().queries::<PgConnection>().build().unwrap();
        for width in [10, 20] {
            bank.db.execute(&format!("ALTER TABLE positions ALTER account TYPE varchar({width})"));
            let account = positions::table.find(width / 10).select(positions::account);
            assert_eq!(*queries.load::<String>(account).unwrap(), [format!("a{}", width / 10)]);
        }
    });
}

#[test]
fn a_column_that_changes_type_is_not_read_as_garbage() {
    on_postgres(|bank| {
        let table = bank.table(Loading::Off);
        table.get(&1).unwrap();
        bank.db.execute("ALTER TABLE positions ALTER amount TYPE float8");
        assert_error(table.get(&1), ErrorKind::Schema, "\"amount\" no longer has the type");
    });
}
