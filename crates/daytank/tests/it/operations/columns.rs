//! A write changes only what the caller changed, and holds up no other.

use std::sync::Barrier;

use daytank::{Cached, Loading};
use daytank_testkit::Backend;
use diesel::prelude::*;

use super::{on, on_postgres};
use crate::accounts::{CREATE, Position, each_bank, position};
use crate::routes::each_route;

#[test]
fn an_update_keeps_what_others_wrote_without_raising_the_version() {
    each_route(1, |bank| {
        let (table, mut outside) = (bank.table(Loading::Full), bank.db.connect());
        for round in 0..50 {
            outside.execute("UPDATE positions SET amount = amount + 1");
            table.update(&1, |row| row.note = Some(format!("round {round}"))).unwrap();
            outside.execute("UPDATE positions SET amount = amount + 1");
            table.update(&1, |row| row.amount += 100).unwrap();
        }
        assert_eq!(bank.truth()[0].amount, 10 + 50 * 102);
        outside.execute("UPDATE positions SET amount = 7");
        let copied = table.update(&1, |row| row.account = row.amount.to_string()).unwrap();
        assert_eq!(copied.unwrap().account, "7");
    });
}

#[test]
fn an_update_assigns_only_the_columns_that_it_changed() {
    each_route(1, |bank| {
        bank.db.execute("CREATE TABLE touched (n BIGINT)");
        bank.db.execute(match bank.db.backend() {
            Backend::Sqlite => "CREATE TRIGGER touch AFTER UPDATE OF amount ON positions BEGIN INSERT INTO touched VALUES (1); END",
            Backend::Postgres => {
                "CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO touched VALUES (1); RETURN NULL; END'; \
                 CREATE TRIGGER touch AFTER UPDATE OF amount ON positions EXECUTE FUNCTION touch()"
            }
            // MariaDB has no trigger for the assignment of a column.
            Backend::Mariadb | Backend::Mysql => "CREATE TRIGGER touch AFTER UPDATE ON positions FOR EACH ROW \
                 INSERT INTO touched SELECT 1 FROM DUAL WHERE OLD.amount <> NEW.amount",
        });
        let table = bank.table(Loading::Full);
        table.update(&1, |row| row.account = "other".into()).unwrap();
        table.update_many(&[1], |row| row.note = Some("note".into())).unwrap();
        assert_eq!(bank.db.integer("SELECT count(*) FROM touched"), 0);
        table.update(&1, |row| row.amount += 1).unwrap();
        assert_eq!(bank.db.integer("SELECT count(*) FROM touched"), 1);
    });
}

diesel::table! { labels (id) { id -> BigInt, name -> Text, size -> BigInt, double -> BigInt, version -> BigInt } }

#[derive(Clone, Debug, PartialEq, Queryable, Cached)]
struct Label {
    id: i64,
    name: String,
    size: i64,
    double: i64,
    #[daytank(version)]
    version: i64,
}

fn create_labels(bank: &crate::accounts::Bank) {
    let (id, name, quoted) = match bank.db.backend() {
        Backend::Sqlite => ("INTEGER", "TEXT COLLATE NOCASE", "\"double\""),
        Backend::Postgres => ("BIGINT GENERATED ALWAYS AS IDENTITY", "TEXT", "\"double\""),
        Backend::Mariadb | Backend::Mysql => {
            ("BIGINT", "VARCHAR(9) COLLATE utf8mb4_general_ci", "`double`")
        }
    };
    bank.db.execute(&format!(
        "CREATE TABLE labels (id {id} PRIMARY KEY, name {name}, size BIGINT, \
         {quoted} BIGINT GENERATED ALWAYS AS (size * 2) STORED, version BIGINT)"
    ));
}

#[test]
fn the_database_fills_in_its_generated_columns_unasked() {
    each_bank(0, |bank| {
        create_labels(bank);
        let table = bank.open().table::<Label>().build().unwrap();
        let label = Label { id: 1, name: "ann".into(), size: 2, double: 0, version: 1 };
        assert_eq!(table.insert(&label).unwrap().double, 4);
        assert_eq!(table.save(&Label { size: 3, ..label }).unwrap().double, 6);
        assert_eq!(table.update(&1, |row| row.size = 4).unwrap().unwrap().double, 8);
    });
}

#[test]
fn an_uncontended_update_runs_once_and_no_collation_hides_a_change() {
    each_bank(0, |bank| {
        create_labels(bank);
        let table = bank.open().table::<Label>().loading(Loading::Full).build().unwrap();
        table.insert(&Label { id: 1, name: "ann".into(), size: 2, double: 0, version: 1 }).unwrap();
        let names_seen = || {
            let mut seen = Vec::new();
            let change = |row: &mut Label| {
                seen.push(row.name.clone());
                row.size += 1;
            };
            table.update(&1, change).unwrap();
            seen
        };
        assert_eq!((names_seen(), table.stats().conflicts), (vec!["ann".to_owned()], 0));
        bank.db.execute("UPDATE labels SET name = 'ANN'");
        assert_eq!(names_seen(), ["ann", "ANN"]);
    });
}

#[test]
fn upserts_work_beside_deferrable_constraints() {
    for change in [
        "ADD UNIQUE (amount) DEFERRABLE",
        "DROP CONSTRAINT positions_pkey, ADD PRIMARY KEY (id) DEFERRABLE",
    ] {
        on_postgres(|bank| {
            bank.db.execute(&format!("ALTER TABLE positions {change}"));
            let table = bank.table(Loading::Lazy);
            table.upsert_many(&[position(1, "old", 1), position(9, "new", 2)]).unwrap();
            assert_eq!(
                bank.db.integers("SELECT amount FROM positions WHERE id IN (1, 9) ORDER BY id"),
                [1, 2]
            );
        });
    }
}

diesel::table! { others (id) { id -> BigInt, version -> BigInt } }

#[derive(Clone, Debug, Queryable, Cached)]
struct Other {
    id: i64,
    #[daytank(version)]
    version: i64,
}

#[test]
fn removals_from_two_tables_in_opposite_order_both_commit() {
    on(&[Backend::Postgres, Backend::Mariadb, Backend::Mysql], |bank| {
        bank.db.execute(&format!(
            "{} INSERT INTO others SELECT * FROM positions; UPDATE others SET version = id; UPDATE positions SET version = id",
            CREATE.replace("positions", "others")
        ));
        let (cache, halfway) = (bank.open(), Barrier::new(2));
        let (positions, others) =
            (cache.table::<Position>().build().unwrap(), cache.table::<Other>().build().unwrap());
        // The first round finds no table of floors, and the second finds its rows.
        for ids in [[1, 2], [3, 4]] {
            let remove = |id: i64| {
                cache.transaction(|tx| {
                    for step in 0..2 {
                        match (id + step) % 2 {
                            0 => tx.table(&positions).remove(&id)?,
                            _ => tx.table(&others).remove(&id)?,
                        };
                        halfway.wait();
                    }
                    Ok::<_, daytank::Error>(())
                })
            };
            std::thread::scope(|scope| {
                for thread in ids.map(|id| scope.spawn(move || remove(id))) {
                    thread.join().unwrap().unwrap();
                }
            });
        }
        assert_eq!(positions.insert(&position(1, "again", 0)).unwrap().version, 5);
        assert_eq!(
            others.get_all().unwrap().iter().map(|row| row.id + row.version).sum::<i64>(),
            22
        );
    });
}
