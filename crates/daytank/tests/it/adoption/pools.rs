//! r2d2 pools of every kind.

use std::time::Duration;

use daytank::{Daytank, ErrorKind, Loading};
use diesel::connection::{AnsiTransactionManager, SimpleConnection, TransactionManager};
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, ManageConnection, Pool};

use crate::accounts::{HOUR, Position, each_bank, position, watched};
use crate::failures::assert_error;

#[derive(diesel::MultiConnection)]
enum AnyConnection {
    #[cfg(feature = "postgres")]
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

/// Holds its connections in a struct, and takes them back in any state.
struct Careless(String);

struct Wrapped(SqliteConnection);

impl ManageConnection for Careless {
    type Connection = Wrapped;
    type Error = ConnectionError;

    fn connect(&self) -> ConnectionResult<Wrapped> {
        SqliteConnection::establish(&self.0).map(Wrapped)
    }

    fn is_valid(&self, _conn: &mut Wrapped) -> ConnectionResult<()> {
        Ok(())
    }

    fn has_broken(&self, _conn: &mut Wrapped) -> bool {
        false
    }
}

#[test]
fn a_multi_connection_or_a_manager_of_ones_own_will_do() {
    each_bank(6, |bank| {
        let mut caches = Vec::new();
        if !bank.db.backend().is_mysql_like() {
            let manager = ConnectionManager::<AnyConnection>::new(bank.db.url());
            let pool = Pool::builder().max_size(2).build(manager).unwrap();
            caches.push(Daytank::from_any_pool(pool, |conn| match conn {
                #[cfg(feature = "postgres")]
                AnyConnection::Postgres(conn) => conn,
                AnyConnection::Sqlite(conn) => conn,
            }));
        }
        if bank.is_sqlite() {
            let pool = Pool::builder().max_size(2).build(Careless(bank.db.url().into())).unwrap();
            let lost = Daytank::from_any_pool(pool.clone(), |conn| conn);
            assert_error(lost, ErrorKind::Configuration, "must lead to a SqliteConnection");
            caches.push(Daytank::from_any_pool(pool, |conn| &mut conn.0));
        }
        for cache in caches.into_iter().map(Result::unwrap) {
            cache.install_triggers::<Position>().unwrap();
            let table = watched(&cache, Loading::Full);
            table.upsert(&position(9, "z", 1)).unwrap();
            bank.db.execute("UPDATE positions SET amount = amount + 1");
            cache.sync().unwrap();
            bank.check(&table);
        }
    });
}

#[test]
fn a_transaction_that_a_manager_took_back_is_not_read_from() {
    let bank = crate::accounts::Bank::on(
        daytank_testkit::TestDatabase::new(daytank_testkit::Backend::Sqlite),
        1,
    );
    let pool = Pool::builder().max_size(1).build(Careless(bank.db.url().into())).unwrap();
    let cache = Daytank::from_any_pool(pool.clone(), |conn| &mut conn.0).unwrap();
    let table = cache.table::<Position>().loading(Loading::Lazy).build().unwrap();
    let mut conn = pool.get().unwrap();
    AnsiTransactionManager::begin_transaction(&mut conn.0).unwrap();
    conn.0.batch_execute("UPDATE positions SET amount = 0").unwrap();
    drop(conn);
    assert_error(table.get(&1), ErrorKind::Unavailable, "left in a transaction");
}

#[test]
fn a_full_pool_ends_no_lease() {
    each_bank(6, |bank| {
        with_connection!(bank.db.backend(), C, {
            let manager = ConnectionManager::<C>::new(bank.db.url());
            let pool = Pool::builder().max_size(3).build(manager).unwrap();
            let cache = bank.builder().pool(pool.clone()).poll_interval(HOUR);
            let cache = cache.connection_timeout(Duration::from_secs(2)).open().unwrap();
            cache.install_triggers::<Position>().unwrap();
            let table = watched(&cache, Loading::Full);
            let held = Vec::from_iter(std::iter::from_fn(|| pool.try_get()));
            assert_eq!(held.len(), 2);
            bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 2");
            bank.clock.advance(3 * HOUR);
            cache.sync().unwrap();
            let amount = |id| table.get(&id).unwrap().unwrap().amount;
            assert_eq!((amount(1), table.stats().hits, amount(2)), (10, 1, 0));
            drop((table, cache));
            daytank_testkit::eventually(|| pool.state().idle_connections == 1);
        })
    });
}
