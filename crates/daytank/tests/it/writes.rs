//! Writes through the cache, versions and transactions.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bigdecimal::BigDecimal;
use daytank::{Cached, Daytank, Error, ErrorKind, Loading, Transaction};
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, backends};
use diesel::connection::SimpleConnection;
use diesel::prelude::*;

use crate::accounts::{Bank, Position, each_bank, ids, position};
use crate::failures::assert_error;
use crate::models::serial;
use crate::routes::{each_route, everywhere};

diesel::table! { fees (id) { id -> Integer, amount -> Numeric, kind -> Text, edits -> Integer } }

/// A model with no version column.
#[derive(Clone, Debug, Queryable, Cached)]
struct Fee {
    #[daytank(generated)]
    id: i32,
    amount: BigDecimal,
    #[daytank(default)]
    kind: String,
    edits: i32,
}

fn fees(backend: Backend) -> TestDatabase {
    let db = TestDatabase::new(backend);
    Daytank::open(db.url()).unwrap();
    db.execute(&format!(
        "CREATE TABLE fees (id {}, amount NUMERIC(8, 1) NOT NULL, kind VARCHAR(20) NOT NULL DEFAULT 'flat', edits INT NOT NULL)",
        serial(backend)
    ));
    db
}

fn fee(amount: &str) -> Fee {
    Fee { id: 0, amount: amount.parse().unwrap(), kind: String::new(), edits: 0 }
}

/// Runs the user's own SQL in a transaction.
pub(crate) fn own_sql(
    bank: &Bank,
    tx: &mut Transaction<'_>,
    tracked: bool,
    sql: &str,
) -> QueryResult<()> {
    let conn: &mut dyn SimpleConnection = match (bank.db.backend(), tracked) {
        #[cfg(feature = "postgres")]
        (Backend::Postgres, true) => tx.connection::<PgConnection>().unwrap(),
        #[cfg(feature = "postgres")]
        (Backend::Postgres, false) => tx.untracked_connection::<PgConnection>().unwrap(),
        #[cfg(feature = "mariadb")]
        (Backend::Mariadb, true) => tx.connection::<MariadbConnection>().unwrap(),
        #[cfg(feature = "mysql")]
        (Backend::Mysql, true) => tx.connection::<MysqlConnection>().unwrap(),
        #[cfg(feature = "mariadb")]
        (Backend::Mariadb, false) => tx.untracked_connection::<MariadbConnection>().unwrap(),
        #[cfg(feature = "mysql")]
        (Backend::Mysql, false) => tx.untracked_connection::<MysqlConnection>().unwrap(),
        (_, true) => tx.connection::<SqliteConnection>().unwrap(),
        (_, false) => tx.untracked_connection::<SqliteConnection>().unwrap(),
    };
    conn.batch_execute(sql)
}

#[test]
fn every_write_is_seen_at_once() {
    everywhere(20, |bank, loading| {
        let table = bank.table(loading);
        table.insert(&position(21, "nobody", 1)).unwrap();
        bank.check(&table);
        let saved = table
            .save(&Position { note: None, ..(*table.get(&3).unwrap().unwrap()).clone() })
            .unwrap();
        assert_eq!(
            (saved.version, bank.db.integer("SELECT count(note) FROM positions WHERE id = 3")),
            (2, 0)
        );
        assert!(table.remove(&4).unwrap() && !table.remove(&4).unwrap());
        assert!(table.update(&4, |_| unreachable!()).unwrap().is_none());
        table.upsert(&position(4, "a0", 4)).unwrap();
        table.upsert(&position(5, "a1", 5)).unwrap();
        bank.check(&table);

        table.insert_many(&[position(22, "a1", 0), position(23, "a1", 0)]).unwrap();
        table.save_many(&[position(6, "a0", 0), position(7, "a0", 0)]).unwrap();
        table.upsert_many(&[position(8, "a0", 0), position(24, "a0", 0)]).unwrap();
        assert_eq!(
            ids(&table.update_many(&[10, 9, 9, 99], |row| row.amount = -1).unwrap()),
            [9, 10]
        );
        assert_eq!(table.remove_many(&[11, 12, 99]).unwrap(), 2);
        bank.check(&table);
        assert_eq!(bank.truth().len(), 22);
    });
}

#[test]
fn a_row_that_moves_is_listed_only_where_it_is() {
    everywhere(10, |bank, loading| {
        let table = bank.table(loading);
        let lists = || {
            ["a1", "b", "c"]
                .map(|account| ids(&table.get_by(Position::BY_ACCOUNT, account).unwrap()))
        };
        assert_eq!(lists(), [vec![1, 6], vec![], vec![]]);
        table.wait_loaded(crate::accounts::HOUR).unwrap();
        table.reset_stats();
        for account in ["b", "c"] {
            table.update(&1, |row| row.account = account.into()).unwrap();
        }
        assert_eq!(lists(), [vec![6], vec![], vec![1]]);
        assert!(loading == Loading::Off || table.stats().misses == 0);
    });
}

#[test]
fn the_cache_holds_what_the_database_stored() {
    for backend in backends() {
        let db = fees(backend);
        db.execute(match backend {
            Backend::Sqlite => "CREATE TRIGGER rounds AFTER INSERT ON fees BEGIN UPDATE fees SET amount = round(amount * 2) / 2 WHERE id = NEW.id; END",
            _ => "SELECT 1",
        });
        let table =
            Daytank::open(db.url()).unwrap().table::<Fee>().loading(Loading::Lazy).build().unwrap();
        let stored = table.insert(&fee("1.46")).unwrap();
        assert_eq!((stored.id, &stored.amount, &*stored.kind), (1, &fee("1.5").amount, "flat"));
        assert!(Arc::ptr_eq(&stored, &table.get(&1).unwrap().unwrap()));
    }
}

#[test]
fn a_failed_batch_changes_nothing() {
    each_route(3, |bank| {
        let table = bank.table(Loading::Full);
        let before = bank.truth();
        assert_error(
            table.insert_many(&[position(4, "a", 0), position(1, "a", 0)]),
            ErrorKind::Constraint,
            "constraint",
        );
        assert_error(
            table.save_many(&[position(1, "a", 0), position(9, "a", 0)]),
            ErrorKind::Conflict,
            "is gone",
        );
        let twice = table.save_many(&[position(2, "a", 0), position(2, "b", 0)]).unwrap_err();
        assert!(twice.kind() == ErrorKind::Conflict && twice.conflict::<Position>().is_none());
        assert_error(table.update(&1, |row| row.id = 7), ErrorKind::InvalidArgument, "key");
        assert!(
            catch_unwind(AssertUnwindSafe(|| table.update_many(&[1], |_| panic!("on purpose"))))
                .is_err()
        );
        assert_eq!(bank.truth(), before);
        table.update(&1, |row| row.amount = 0).unwrap();
        bank.check(&table);
    });
}

#[test]
fn a_stale_write_conflicts_and_update_retries() {
    each_route(3, |bank| {
        let table = bank.table(Loading::Full);
        let bump =
            || bank.db.execute("UPDATE positions SET amount = amount + 100, version = version + 1");
        let edit = Position { amount: 1, ..(*table.get(&1).unwrap().unwrap()).clone() };
        bump();
        for error in [
            table.save(&edit).map(drop),
            table.upsert(&edit).map(drop),
            table.remove_unchanged(&edit),
        ] {
            let error = error.unwrap_err();
            let current = error.conflict::<Position>().unwrap().current().unwrap();
            assert_eq!((current.amount, current.version), (110, 2));
        }
        assert_eq!(table.get(&1).unwrap().unwrap().amount, 110);
        bump();
        assert_eq!(table.update(&1, |row| row.amount += 1).unwrap().unwrap().amount, 211);
        assert_eq!(table.stats().conflicts, 4);
    });
}

#[test]
fn a_write_based_on_a_row_that_was_made_again_conflicts() {
    each_route(3, |bank| {
        let (ours, theirs) = (bank.table(Loading::Full), bank.table(Loading::Lazy));
        for _ in 0..2 {
            let stale = (*ours.get(&1).unwrap().unwrap()).clone();
            theirs.remove(&1).unwrap();
            theirs.insert(&position(1, "new", 0)).unwrap();
            assert_error(ours.save(&stale), ErrorKind::Conflict, "was changed");
        }
        bank.check(&ours);
    });
}

#[test]
fn eight_threads_add_to_one_row_with_or_without_a_version() {
    for backend in backends() {
        let bank = Bank::on(fees(backend), 1);
        let cache = bank.open();
        let (positions, fees) =
            (cache.table::<Position>().build().unwrap(), cache.table::<Fee>().build().unwrap());
        fees.insert(&fee("0")).unwrap();
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for _ in 0..20 {
                        let mine = positions.update(&1, |row| row.amount += 1).unwrap().unwrap();
                        assert!(positions.get(&1).unwrap().unwrap().amount >= mine.amount);
                        fees.update(&1, |row| row.edits += 1).unwrap();
                    }
                });
            }
        });
        assert_eq!(
            (positions.get(&1).unwrap().unwrap().amount, fees.get(&1).unwrap().unwrap().edits),
            (170, 160)
        );
        bank.check(&positions);
    }
}

#[test]
fn four_processes_of_four_threads_lose_no_update() {
    if let Some(role) = Role::current() {
        let table =
            Daytank::open(role.argument()).unwrap().table::<Position>().watch().build().unwrap();
        role.say("ready");
        role.hear();
        let add = || {
            (0..role.name().parse().unwrap())
                .for_each(|_| drop(table.update(&1, |row| row.amount += 1).unwrap()))
        };
        return std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(add))));
    }
    each_bank(1, |bank| {
        let cache = bank.open();
        cache.install_triggers::<Position>().unwrap();
        let table = cache.table::<Position>().watch().build().unwrap();
        let each: i64 = match bank.db.backend() {
            Backend::Sqlite => 1000,
            Backend::Postgres => 250,
            Backend::Mariadb | Backend::Mysql => 50,
        };
        let mut children = [(); 4].map(|()| ChildProcess::spawn(&each.to_string(), bank.db.url()));
        children.iter_mut().for_each(|child| drop(child.hear()));
        children.iter_mut().for_each(|child| child.say("go"));
        children.into_iter().for_each(ChildProcess::join);
        cache.sync().unwrap();
        assert_eq!(table.get(&1).unwrap().unwrap().amount, 10 + 16 * each);
        bank.check(&table);
    });
}

#[test]
fn a_transaction_sees_its_own_writes_and_others_see_them_after_the_commit() {
    for backend in backends() {
        let bank = Bank::on(fees(backend), 6);
        let cache = bank.open();
        let (table, fees) =
            (cache.table::<Position>().build().unwrap(), cache.table::<Fee>().build().unwrap());
        let outside = || {
            std::thread::scope(|scope| {
                scope
                    .spawn(|| {
                        (table.get(&1).unwrap().unwrap().amount, fees.get_all().unwrap().len())
                    })
                    .join()
                    .unwrap()
            })
        };
        for ending in ["error", "panic", "commit"] {
            let run = || {
                cache.transaction(|tx| {
                    tx.table(&table).update(&1, |row| row.amount = 77)?;
                    tx.table(&fees).insert(&fee("1"))?;
                    assert_error(
                        tx.table(&table).insert(&position(2, "a", 0)),
                        ErrorKind::Constraint,
                        "constraint",
                    );
                    assert_eq!(tx.table(&table).get(&1)?.unwrap().amount, 77);
                    assert_eq!(tx.table(&table).get_by(Position::BY_ACCOUNT, "a1")?[0].amount, 77);
                    table.invalidate(&1);
                    assert_eq!(outside(), (10, 0));
                    match ending {
                        "error" => Err(Error::new(ErrorKind::InvalidArgument, "on purpose")),
                        "panic" => std::panic::resume_unwind(Box::new(())),
                        _ => Ok(()),
                    }
                })
            };
            let outcome = catch_unwind(AssertUnwindSafe(run)).map(|result| result.is_ok()).ok();
            let expected = [("error", Some(false)), ("panic", None), ("commit", Some(true))];
            assert!(expected.contains(&(ending, outcome)), "{ending}");
            assert_eq!(outside(), if ending == "commit" { (77, 1) } else { (10, 0) });
        }
        bank.check(&table);
    }
}

#[test]
fn the_users_own_statements_are_seen_after_the_commit() {
    each_bank(6, |bank| {
        let cache = bank.open_by_hand();
        let watched = crate::accounts::watched(&cache, Loading::Full);
        let unwatched = cache.table::<Position>().loading(Loading::Full).build().unwrap();
        for tracked in [true, false] {
            let work = |tx: &mut Transaction<'_>| {
                tx.table(&unwatched).update(&1, |row| row.amount += 1)?;
                own_sql(
                    bank,
                    tx,
                    tracked,
                    "UPDATE positions SET amount = amount * 2 WHERE id <= 2",
                )
                .unwrap();
                if !tracked {
                    tx.table(&unwatched).invalidate(&2);
                }
                Ok::<_, Error>(())
            };
            cache.transaction(work).unwrap();
            assert!(
                watched.stats().rows_held >= 4 && (tracked || unwatched.stats().rows_held == 5)
            );
            bank.check(&watched);
            bank.check(&unwatched);
        }
        assert_eq!(bank.truth()[0].amount, 46);
    });
}

#[test]
fn a_swallowed_failure_is_never_reported_as_a_commit() {
    // On MySQL and MariaDB only a deadlock ends the transaction, which has a test of its own.
    crate::accounts::each_bank_of(&[Backend::Sqlite, Backend::Postgres], 2, |bank| {
        let cache = bank.open();
        let table = cache.table::<Position>().loading(Loading::Full).build().unwrap();
        let clash = if bank.is_sqlite() { "INSERT OR ROLLBACK" } else { "INSERT" };
        let outcome = cache.transaction(|tx| {
            own_sql(bank, tx, false, "DELETE FROM positions WHERE id = 2").unwrap();
            own_sql(bank, tx, false, &format!("{clash} INTO positions SELECT * FROM positions"))
                .unwrap_err();
            Ok::<_, Error>(())
        });
        assert!(outcome.is_err());
        if bank.is_sqlite() {
            assert_error(
                cache.transaction(|_| table.remove(&1)),
                ErrorKind::InvalidArgument,
                "transaction open",
            );
        }
        assert_eq!(bank.truth().len(), 2);
        bank.check(&table);
    });
}

#[test]
fn a_commit_of_unknown_outcome_that_lands_late_is_seen() {
    let servers = backends().into_iter().filter(|&backend| backend == Backend::Postgres);
    for (backend, by_own_sql) in servers.flat_map(|backend| [(backend, false), (backend, true)]) {
        let bank = Bank::on(TestDatabase::new(backend), 3);
        // A deferred trigger holds the commit up for as long as the test holds a lock.
        bank.db.execute(
            "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql \
             AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END'; \
             CREATE CONSTRAINT TRIGGER waits AFTER INSERT ON positions DEFERRABLE INITIALLY DEFERRED \
             FOR EACH ROW EXECUTE FUNCTION wait()",
        );
        let mut blocker = bank.db.connect();
        blocker.execute("SELECT pg_advisory_lock(1)");
        let (proxy, url) = bank.db.proxy();
        let cache = bank
            .builder()
            .url(url)
            .statement_timeout(std::time::Duration::from_secs(3))
            .open()
            .unwrap();
        let table = cache.table::<Position>().loading(Loading::Full).build().unwrap();
        proxy.cut_after("COMMIT\0");
        let outcome = cache.transaction(|tx| {
            if by_own_sql {
                own_sql(&bank, tx, true, "INSERT INTO positions VALUES (4, 'a1', 0, NULL, 1)")
                    .unwrap();
                return Ok(());
            }
            tx.table(&table).insert(&position(4, "a1", 0)).map(drop)
        });
        assert_error(outcome, ErrorKind::UnknownOutcome, "may or may not");
        bank.check(&table);
        drop(blocker);
        daytank_testkit::eventually(|| bank.truth().len() == 4);
        bank.check(&table);
        bank.clock.advance(crate::accounts::HOUR);
        bank.check(&table);
        assert!(Arc::ptr_eq(&table.get(&4).unwrap().unwrap(), &table.get(&4).unwrap().unwrap()));
    }
}
