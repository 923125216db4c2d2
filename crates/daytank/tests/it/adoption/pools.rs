//! r2d2 pools of every kind.

use std::time::Duration;

use daytank::{Daytank, ErrorKind, Loading};
use daytank_testkit::{Backend, TestDatabase, eventually};
use diesel::connection::{AnsiTransactionManager, SimpleConnection, TransactionManager};
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, ManageConnection, Pool};

use crate::accounts::{Bank, HOUR, Position, each_bank, position, watched};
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
    let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 1);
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
            for (size, kept) in [(3, 1), (5, 2)] {
                bank.refill(6);
                let manager = ConnectionManager::<C>::new(bank.db.url());
                let pool = Pool::builder().max_size(size).build(manager).unwrap();
                let cache = match size {
                    3 => bank.builder().pool(pool.clone()).reserve_connections(true),
                    _ => bank.builder().any_pool(pool.clone(), |conn| conn),
                };
                let cache = cache.poll_interval(HOUR).open().unwrap();
                cache.install_triggers::<Position>().unwrap();
                let table = watched(&cache, Loading::Lazy);
                let amount = |id| table.get(&id).unwrap().unwrap().amount;
                assert_eq!((amount(1), amount(2)), (10, 20));
                let held = Vec::from_iter((kept..size).map(|_| pool.get().unwrap()));
                assert!(pool.try_get().is_none());
                bank.db.execute("UPDATE positions SET amount = 0 WHERE id = 2");
                bank.clock.advance(3 * HOUR);
                cache.sync().unwrap();
                assert_eq!((amount(1), table.stats().hits, table.stats().rows_held), (10, 1, 1));
                if kept == 2 {
                    assert_eq!(amount(2), 0);
                }
                drop((table, cache, held));
                eventually(|| pool.state().idle_connections == size);
            }
        })
    });
}

#[test]
fn a_program_that_needs_its_whole_pool_gets_it() {
    each_bank(6, |bank| {
        with_connection!(bank.db.backend(), C, {
            for size in [1, 2, 5] {
                let manager = ConnectionManager::<C>::new(bank.db.url());
                let pool = Pool::builder().max_size(size).build(manager).unwrap();
                let cache = Daytank::from_pool(pool.clone()).unwrap();
                cache.install_triggers::<Position>().unwrap();
                let _objects = cache.objects::<u8>(&format!("set{size}")).build().unwrap();
                let table = watched(&cache, Loading::Full);
                let follow_a_write = || {
                    bank.db.execute("UPDATE positions SET amount = amount + 1 WHERE id = 1");
                    cache.sync().unwrap();
                    bank.check(&table);
                };
                follow_a_write();
                follow_a_write();
                let mut held = Vec::from_iter((0..size).map(|_| pool.get().unwrap()));
                held.pop();
                follow_a_write();
            }
        })
    });
}

#[test]
fn a_poll_that_finds_the_pool_full_says_what_to_change() {
    let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 1);
    let manager = ConnectionManager::<SqliteConnection>::new(bank.db.url());
    let pool = Pool::builder().max_size(2).build(manager).unwrap();
    let cache = bank.builder().pool(pool.clone()).connection_timeout(Duration::from_millis(300));
    let cache = cache.poll_interval(HOUR).open().unwrap();
    cache.install_triggers::<Position>().unwrap();
    let _table = watched(&cache, Loading::Lazy);
    let _held = [pool.get().unwrap(), pool.get().unwrap()];
    assert_error(cache.sync(), ErrorKind::Unavailable, "reserve_connections");
}

#[cfg(feature = "postgres")]
#[test]
fn a_lookup_that_waits_for_a_lock_holds_up_no_poll() {
    for backend in daytank_testkit::backends().into_iter().filter(|it| *it == Backend::Postgres) {
        let bank = Bank::on(TestDatabase::new(backend), 6);
        let manager = ConnectionManager::<PgConnection>::new(bank.db.url());
        let pool = Pool::builder().max_size(5).build(manager).unwrap();
        let cache = bank.builder().pool(pool.clone()).reserve_connections(true);
        let cache = cache.poll_interval(HOUR).open().unwrap();
        cache.install_triggers::<Position>().unwrap();
        let table = watched(&cache, Loading::Lazy);
        let _held = [(); 3].map(|()| pool.get().unwrap());
        poll_past_a_blocked_lookup(&bank, &cache, &table);
    }
}

/// The pool is full, and `table` does not hold its first row.
#[cfg(feature = "postgres")]
pub(super) fn poll_past_a_blocked_lookup(
    bank: &Bank,
    cache: &Daytank,
    table: &daytank::TableCache<Position>,
) {
    std::thread::scope(|scope| {
        let mut blocker = bank.db.connect();
        blocker.execute("BEGIN; LOCK positions");
        let lookup = scope.spawn(|| table.get(&1));
        let waiting = "SELECT count(*) FROM pg_stat_activity \
                       WHERE datname = current_database() AND wait_event_type = 'Lock'";
        eventually(|| bank.db.integer(waiting) == 1);
        bank.clock.advance(3 * HOUR);
        cache.sync().unwrap();
        assert!(cache.health().is_current() && !lookup.is_finished());
        blocker.execute("COMMIT");
        assert_eq!(lookup.join().unwrap().unwrap().unwrap().amount, 10);
    });
}
