//! Connections that others use too: the application's pool, and a pooler.

use daytank::{Daytank, Loading, PoolConnection};
use daytank_testkit::Backend;
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};

use super::blind_spots::asker;
use super::{on, rows_reloaded};
use crate::accounts::{Bank, CREATE, HOUR, Position, position, watched};

fn pool_of<C: PoolConnection>(url: &str, size: u32) -> Pool<ConnectionManager<C>> {
    Pool::builder().max_size(size).build(ConnectionManager::new(url)).unwrap()
}

/// Reads, writes and follows the table, and compares each with plain SQL.
fn exercise(bank: &Bank, cache: &Daytank) {
    cache.install_triggers::<Position>().unwrap();
    let table = watched(cache, Loading::Full);
    bank.check(&table);
    table.insert(&position(90, "né", 1)).unwrap();
    table.update(&90, |row| row.amount += 1).unwrap();
    bank.check(&table);
    table.remove(&90).unwrap();
    cache.sync().unwrap();
    table.get_all().unwrap();
    bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id = 2");
    assert_eq!(rows_reloaded(cache, &table), 1);
    bank.check(&table);
    let count =
        asker(bank, cache, false)("SELECT count(*) AS n FROM positions WHERE account LIKE 'a%'");
    assert_eq!(count.unwrap(), 6);
}

/// Leaves each script's state on the pool's one connection, which must still fail `probe` afterwards.
fn withstands<C: PoolConnection>(bank: &Bank, leftovers: &[(&str, &str)]) {
    for (script, probe) in leftovers {
        println!("after {script}");
        let pool = pool_of::<C>(bank.db.url(), 1);
        let cache = bank.builder().pool(pool.clone()).poll_interval(HOUR).open().unwrap();
        pool.get().unwrap().batch_execute(script).unwrap();
        exercise(bank, &cache);
        assert_eq!(
            pool.get().unwrap().batch_execute(probe).is_err(),
            !probe.is_empty() && *probe != "SELECT 1"
        );
    }
}

#[test]
fn state_left_on_an_sqlite_connection_changes_nothing() {
    on(&[Backend::Sqlite], |bank| {
        bank.db.execute("UPDATE positions SET account = 'A' WHERE id = 1");
        withstands::<SqliteConnection>(
            bank,
            &[
                ("PRAGMA case_sensitive_like = 1", "SELECT json(iif('a' LIKE 'A', '1', '{'))"),
                ("BEGIN; DELETE FROM positions", "SELECT 1"),
            ],
        );
        let pool = pool_of::<SqliteConnection>(bank.db.url(), 1);
        let table = Daytank::from_pool(pool.clone())
            .unwrap()
            .table::<Position>()
            .loading(Loading::Off)
            .build()
            .unwrap();
        pool.get().unwrap().batch_execute(&CREATE.replace("CREATE", "CREATE TEMP")).unwrap();
        bank.check(&table);
    });
}

#[cfg(feature = "postgres")]
#[test]
fn state_left_on_a_postgres_connection_changes_nothing() {
    super::on_postgres(|bank| {
        let (name, _) =
            super::role(bank, &format!("CREATE SCHEMA other; SET search_path = other; {CREATE}"));
        let is_empty = "SELECT 1 / count(*) FROM positions";
        withstands::<PgConnection>(
            bank,
            &[
                ("SET search_path = other", is_empty),
                (&CREATE.replace("CREATE", "CREATE TEMP"), is_empty),
                (&format!("SET ROLE {name}"), is_empty),
                (&format!("SET SESSION AUTHORIZATION {name}"), is_empty),
                (
                    "SET client_encoding = 'LATIN1'",
                    "SELECT 1 / (pg_client_encoding() = 'UTF8')::int",
                ),
                ("BEGIN; DELETE FROM positions", "SELECT 1"),
            ],
        );
    });
}

#[cfg(feature = "postgres")]
#[test]
fn a_policy_goes_by_the_setting_that_the_pool_began_with() {
    super::on_postgres(|bank| {
        let (_, url) = super::role(
            bank,
            "GRANT ALL ON positions TO APP; ALTER TABLE positions ENABLE ROW LEVEL SECURITY; \
             CREATE FUNCTION own() RETURNS text RETURN current_setting('app.account', true); \
             CREATE POLICY own ON positions USING (account = own())",
        );
        let pool = pool_of::<PgConnection>(&url, 1);
        pool.get().unwrap().batch_execute("SET app.account = 'a1'").unwrap();
        let table = Daytank::from_pool(pool.clone())
            .unwrap()
            .table::<Position>()
            .loading(Loading::Off)
            .build()
            .unwrap();
        pool.get().unwrap().batch_execute("SET app.account = 'a2'").unwrap();
        assert_eq!(crate::accounts::ids(table.get_all().unwrap().iter()), [1, 6]);
    });
}

#[test]
fn state_left_on_a_mysql_connection_changes_nothing() {
    on(&[Backend::Mariadb, Backend::Mysql], |bank| {
        let other = daytank_testkit::TestDatabase::new(bank.db.backend());
        other.execute(&format!("{CREATE} CREATE TABLE only_here (n INT)"));
        let is = |condition: &str| format!("SET @overflow = exp(IF({condition}, 9999, 0))");
        with_connection!(
            bank.db.backend(),
            Conn,
            withstands::<Conn>(
                bank,
                &[
                    (
                        &format!("USE {}", other.text("SELECT database()")),
                        "CREATE TABLE only_here (n INT)",
                    ),
                    ("SET sql_select_limit = 1", &is("@@sql_select_limit = 1")),
                    ("SET NAMES latin1", &is("@@character_set_results = 'latin1'")),
                    ("SET autocommit = 0", &is("NOT @@autocommit")),
                    ("BEGIN; DELETE FROM positions", "SELECT 1"),
                ],
            )
        );
    });
}

#[cfg(all(feature = "postgres", unix))]
#[test]
fn everything_works_through_pgbouncer() {
    use daytank_testkit::{PgBouncer, TestConnection};

    super::on_postgres(|bank| {
        let Some(pooler) = PgBouncer::start(&bank.db) else { return };
        // Other clients leave their search path on both of the pooler's connections.
        bank.db.execute(&format!("CREATE SCHEMA other; SET search_path = other; {CREATE}"));
        let own_pool = || bank.builder().url(pooler.url()).poll_interval(HOUR).open().unwrap();
        // The pool's own check would prepare a statement on each of its connections.
        let pool = Pool::builder().max_size(3).test_on_check_out(false);
        let pool = pool.build(ConnectionManager::<PgConnection>::new(pooler.url())).unwrap();
        let borrowing = bank.builder().pool(pool).poll_interval(HOUR).open().unwrap();
        let (caches, late) = ([own_pool(), own_pool(), borrowing], [(); 4].map(|()| own_pool()));
        let database = daytank_dao::Database::open(pooler.url(), Default::default()).unwrap();
        let mut clients = [(); 2].map(|()| TestConnection::open(pooler.url()));
        clients.iter_mut().for_each(|client| client.execute("BEGIN; SET search_path = other"));
        clients.iter_mut().for_each(|client| client.execute("COMMIT"));

        for cache in caches {
            exercise(bank, &cache);
        }
        for cache in late {
            let count = |tx: &mut daytank::Transaction<'_>| {
                let count = crate::accounts::positions::table
                    .count()
                    .get_result::<i64>(tx.connection::<PgConnection>()?);
                Ok::<_, daytank::Error>(count.unwrap())
            };
            assert_eq!(cache.transaction(count).unwrap(), 6);
            assert_eq!(database.object_store().unwrap().usage("none").unwrap().objects, 0);
        }
    });
}

#[cfg(feature = "postgres")]
#[test]
fn one_write_at_most_fails_after_the_database_becomes_writable() {
    super::on_postgres(|bank| {
        let (name, mut admin) = (bank.db.text("SELECT current_database()"), bank.db.connect());
        admin.execute(&format!("ALTER DATABASE {name} SET default_transaction_read_only = on"));
        let caches =
            [bank.open(), Daytank::from_pool(pool_of::<PgConnection>(bank.db.url(), 4)).unwrap()];
        let tables = caches.map(|cache| {
            cache.table::<Position>().loading(Loading::Full).chunk_rows(1).build().unwrap()
        });
        admin.execute(&format!("ALTER DATABASE {name} RESET default_transaction_read_only"));
        for table in tables {
            let failures = (0..8).filter(|_| table.update(&1, |row| row.amount += 1).is_err());
            assert_eq!(failures.count(), 1);
        }
    });
}

#[test]
fn a_setting_made_in_a_transaction_does_not_outlast_it() {
    on(&[Backend::Postgres, Backend::Mariadb, Backend::Mysql], |bank| {
        let cache = bank.builder().pool_size(1).poll_interval(HOUR).open().unwrap();
        let script = match bank.db.backend() {
            Backend::Postgres => format!("CREATE SCHEMA other; SET search_path = other; {CREATE}"),
            _ => "USE mysql".to_owned(),
        };
        let set = |tx: &mut daytank::Transaction<'_>| {
            Ok::<_, daytank::Error>(crate::writes::own_sql(bank, tx, true, &script))
        };
        cache.transaction(set).unwrap().unwrap();
        exercise(bank, &cache);
    });
}
