//! Transactions that the server could end by itself, and connections that fail.

use std::time::Duration;

use daytank::{Daytank, Error, ErrorKind, Loading};
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use diesel::sql_types::Text;

use super::{await_statements, on_both};
use crate::accounts::{Position, position};
use crate::failures::assert_error;
use crate::writes::own_sql;

#[test]
fn nothing_commits_after_a_swallowed_deadlock() {
    on_both(40, |bank| {
        let cache = bank.builder().pool_size(1).open().unwrap();
        let table = cache.table::<Position>().loading(Loading::Full).build().unwrap();
        let before = bank.truth();
        for by_own_sql in [false, true] {
            // InnoDB gives up the transaction that has done less.
            let mut rival = bank.db.connect();
            rival.execute("BEGIN; UPDATE positions SET amount = 0 WHERE id > 10");
            let outcome = std::thread::scope(|scope| {
                cache.transaction(|tx| {
                    tx.table(&table).update(&1, |row| row.amount = 0)?;
                    scope.spawn(move || {
                        rival.execute("DELETE FROM positions WHERE id = 1; ROLLBACK")
                    });
                    await_statements(bank, "DELETE%", 1);
                    if by_own_sql {
                        own_sql(bank, tx, false, "DELETE FROM positions WHERE id = 20")
                            .unwrap_err();
                    } else {
                        assert_error(
                            tx.table(&table).remove(&20),
                            ErrorKind::Persistence,
                            "Deadlock",
                        );
                    }
                    assert!(tx.table(&table).remove(&2).is_err());
                    own_sql(bank, tx, false, "DELETE FROM positions WHERE id = 3").unwrap_err();
                    Ok::<_, Error>(())
                })
            });
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Persistence);
            assert_eq!(bank.truth(), before);
            bank.check(&table);
        }
        assert!(table.remove(&2).unwrap());
    });
}

#[test]
fn a_statement_that_would_commit_by_itself_is_refused() {
    on_both(3, |bank| {
        let cache = bank.open();
        let table = cache.table::<Position>().loading(Loading::Full).build().unwrap();
        let outcome = cache.transaction(|tx| {
            // The first removal of a versioned row also creates the table of version floors.
            tx.table(&table).remove(&1)?;
            for sql in ["CREATE TABLE other (n INT)", "TRUNCATE positions", "COMMIT"] {
                own_sql(bank, tx, false, sql).unwrap_err();
            }
            Err::<(), _>(Error::new(ErrorKind::InvalidArgument, "on purpose"))
        });
        assert_error(outcome, ErrorKind::InvalidArgument, "on purpose");
        assert_eq!(bank.truth().len(), 3);
        bank.check(&table);
    });
}

#[test]
fn writers_who_race_to_upsert_one_key_do_not_deadlock() {
    on_both(0, |bank| {
        let table = bank.table(Loading::Lazy);
        let mut first = bank.db.connect();
        // The trigger holds each writer between finding no row and inserting one.
        first.execute("DO get_lock(database(), 0)");
        bank.db.execute(
            "CREATE TRIGGER hold BEFORE INSERT ON positions FOR EACH ROW \
             DO get_lock(database(), 60), release_lock(database())",
        );
        let outcomes = std::thread::scope(|scope| {
            let writers = [1, 2, 3, 4].map(|amount| {
                let table = &table;
                scope.spawn(move || {
                    table.upsert(&position(1, "a", amount)).map_err(|error| error.kind())
                })
            });
            await_statements(bank, "DO get_lock%", 4);
            drop(first);
            writers.map(|writer| writer.join().unwrap().map(|row| row.version))
        });
        let count = |outcome| outcomes.iter().filter(|&&each| each == outcome).count();
        assert_eq!([Ok(1), Ok(2), Err(ErrorKind::Conflict)].map(count), [1, 1, 2], "{outcomes:?}");
        bank.check(&table);
    });
}

#[test]
fn the_applications_connection_is_left_as_it_was_and_the_server_ends_a_long_wait() {
    on_both(3, |bank| {
        with_connection!(bank.db.backend(), Conn, {
            let manager = ConnectionManager::<Conn>::new(bank.db.url());
            let pool = Pool::builder().max_size(1).build(manager).unwrap();
            let settings = || {
                let sql = "concat_ws(' ', connection_id(), @@lock_wait_timeout, @@innodb_lock_wait_timeout, \
                /*M! @@max_statement_time, @@tx_isolation, @@in_transaction */ \
                /*!80000 @@max_execution_time, @@transaction_isolation, @@wait_timeout */)";
                diesel::select(diesel::dsl::sql::<Text>(sql))
                    .get_result::<String>(&mut pool.get().unwrap())
                    .unwrap()
            };
            let before = settings();
            let cache =
                Daytank::builder().pool(pool.clone()).statement_timeout(Duration::from_secs(3));
            let cache = cache.open().unwrap();
            let table = cache.table::<Position>().loading(Loading::Lazy).build().unwrap();
            table.update(&1, |row| row.amount = 0).unwrap();
            let error = table.insert(&position(2, "a", 0)).unwrap_err();
            assert!(error.to_string().contains("Duplicate entry *** for key"), "{error}");
            let mut blocker = bank.db.connect();
            blocker.execute("BEGIN; DELETE FROM positions");
            let wait = |tx: &mut daytank::Transaction<'_>| {
                Ok::<_, Error>(own_sql(bank, tx, false, "DELETE FROM positions"))
            };
            let error = cache.transaction(wait).unwrap().unwrap_err().to_string();
            assert!(error.contains("max_statement_time") || error.contains("Lock wait"), "{error}");
            assert_eq!(settings(), before);
        });
    });
}

#[test]
fn a_commit_whose_reply_is_lost_has_an_unknown_outcome() {
    on_both(3, |bank| {
        let (proxy, url) = bank.db.proxy();
        let cache = bank.builder().url(url).open().unwrap();
        let table = cache.table::<Position>().loading(Loading::Full).build().unwrap();
        proxy.cut_after("ONE PHASE");
        assert_error(
            table.insert(&position(4, "a1", 0)),
            ErrorKind::UnknownOutcome,
            "may or may not",
        );
        await_statements(bank, "%XA %", 0);
        bank.check(&table);
    });
}

#[test]
fn connecting_to_a_silent_peer_or_by_a_wrong_url_fails_with_the_reason() {
    on_both(0, |bank| {
        let (proxy, url) = bank.db.proxy();
        let server = url.rsplit_once('/').unwrap().0;
        assert_error(Daytank::open(server), ErrorKind::Configuration, "must name a database");
        assert_error(Daytank::open(format!("{url}/x")), ErrorKind::Configuration, "looks like");
        proxy.stall_all();
        let builder = Daytank::builder().url(url).connection_timeout(Duration::from_millis(100));
        assert_error(builder.open(), ErrorKind::Unavailable, "did not answer within");
    });
}
