//! diesel-async's pools, on a runtime of one thread that nothing may block.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use daytank::{Async, AsyncPool, BlockingPg, Clock, Daytank, ErrorKind, Loading, OwnWrites};
use daytank_testkit::{Backend, TestDatabase, backends};
use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig, bb8, deadpool};
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};

use super::alone;
use super::own_writes::Total;
use crate::accounts::{Bank, HOUR, Position, position, positions, watched};
use crate::failures::assert_error;

fn run(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(test);
}

fn on_postgres(test: impl AsyncFn(Bank)) {
    for backend in backends().into_iter().filter(|backend| *backend == Backend::Postgres) {
        run(test(Bank::on(TestDatabase::new(backend), 6)));
    }
}

fn deadpool_of(url: &str, size: usize) -> deadpool::Pool<AsyncPgConnection> {
    deadpool::Pool::builder(AsyncDieselConnectionManager::new(url)).max_size(size).build().unwrap()
}

async fn by_hand(pool: impl AsyncPool) -> Async<Daytank> {
    let builder = Daytank::builder().async_pool(pool).connection_timeout(Duration::from_secs(3));
    let cache =
        Async::open(|| builder.clock(Clock::mock()).poll_interval(HOUR).open()).await.unwrap();
    cache.run(|cache| cache.install_triggers::<Position>()).await.unwrap();
    cache
}

fn exercise(bank: &Bank, cache: &Daytank) -> daytank::Result<()> {
    let table = watched(cache, Loading::Background);
    table.insert(&position(9, "z", 1)).unwrap();
    assert_error(table.insert(&position(9, "z", 1)), ErrorKind::Constraint, "constraint");
    table.remove(&2).unwrap();
    let queries = cache.queries::<BlockingPg>().max_staleness(2 * HOUR).build().unwrap();
    let count = || queries.load::<i64>(positions::table.count()).unwrap()[0];
    assert_eq!(count(), 6);
    cache
        .transaction(|tx| {
            assert_error(
                tx.connection::<diesel::PgConnection>().map(drop),
                ErrorKind::Configuration,
                "BlockingPg",
            );
            let delete = diesel::delete(positions::table.find(3));
            diesel::RunQueryDsl::execute(delete, tx.connection::<BlockingPg>()?).unwrap();
            Ok::<_, daytank::Error>(())
        })
        .unwrap();
    assert_eq!(count(), 5);
    let panicking = || -> daytank::Result<_> {
        cache.transaction(|tx| tx.table(&table).update(&1, |_| panic!("expected")))
    };
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(panicking)).unwrap_err();
    bank.db.execute("UPDATE positions SET amount = amount + 1");
    bank.db.execute(
        "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity \
         WHERE datname = current_database() AND pid <> pg_backend_pid()",
    );
    cache.sync().unwrap();
    bank.check(&table);
    super::models::desk::check(&bank.db, cache);
    table.validate()
}

#[test]
fn the_engine_works_on_deadpool() {
    on_postgres(async |bank| {
        let cache = by_hand(deadpool_of(bank.db.url(), 2)).await;
        cache.run(move |cache| exercise(&bank, cache)).await.unwrap();
    });
}

#[test]
fn the_engine_works_on_bb8() {
    on_postgres(async |bank| {
        let manager = AsyncDieselConnectionManager::new(bank.db.url());
        let cache = by_hand(bb8::Pool::builder().max_size(2).build(manager).await.unwrap()).await;
        cache.run(move |cache| exercise(&bank, cache)).await.unwrap();
    });
}

#[test]
fn own_writes_are_seen_while_the_application_holds_its_whole_pool() {
    alone(
        |backend| backend == Backend::Postgres,
        |_, url| {
            run(async {
                // This one comes first, so that its commits are not reported.
                let mut outside = daytank_testkit::TestConnection::open(url);
                OwnWrites::everywhere().unwrap();
                let pool = deadpool_of(url, 1);
                outside.execute("CREATE VIEW totals AS SELECT id, amount FROM positions");
                let cache = by_hand(pool.clone()).await;
                let table = cache.build(|cache| Ok(watched(cache, Loading::Full))).await.unwrap();
                let totals = cache.build(|cache| {
                    cache.table::<Total>().loading(Loading::Lazy).max_staleness(2 * HOUR).build()
                });
                let totals = totals.await.unwrap();
                let unlogged = async || totals.get(&1).await.unwrap().unwrap().amount;
                let mut conn = pool.get().await.unwrap();
                let set = |to: i64| {
                    diesel::update(positions::table.find(1)).set(positions::amount.eq(to))
                };
                let amount = async || table.get(&1).await.unwrap().unwrap().amount;
                set(1).execute(&mut conn).await.unwrap();
                assert_eq!(amount().await, 1);
                conn.transaction(async |conn| set(2).execute(conn).await).await.unwrap();
                assert_eq!(amount().await, 2);

                // The rows of this write come before its commit, which a deferred trigger holds up.
                outside.execute(
                    "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS \
               'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END'; \
             CREATE CONSTRAINT TRIGGER pause AFTER UPDATE ON positions INITIALLY DEFERRED \
               FOR EACH ROW EXECUTE FUNCTION pause(); SELECT pg_advisory_lock(1)",
                );
                let long = diesel::dsl::sql::<diesel::sql_types::Text>("repeat('x', 100000)");
                let rows = set(3).returning(long).load_stream::<String>(&mut conn).await.unwrap();
                assert_eq!((amount().await, unlogged().await), (2, 2));
                drop(rows);
                outside.execute("SELECT pg_advisory_unlock(1); BEGIN; LOCK positions; COMMIT");
                assert_eq!((amount().await, unlogged().await), (3, 3));
            })
        },
    );
}

#[test]
fn a_lookup_that_waits_for_a_lock_holds_up_no_poll() {
    on_postgres(async |bank| {
        let pool = deadpool_of(bank.db.url(), 1);
        let builder = bank.builder().async_pool(pool.clone()).poll_interval(HOUR);
        let cache = Async::open(|| builder.open()).await.unwrap();
        let table = cache.run(|cache| {
            cache.install_triggers::<Position>().map(|()| watched(cache, Loading::Lazy))
        });
        let (table, _held) = (table.await.unwrap(), pool.get().await.unwrap());
        let test = move |cache: &Daytank| {
            super::pools::poll_past_a_blocked_lookup(&bank, cache, &table);
            table.validate()
        };
        cache.run(test).await.unwrap();
    });
}

#[test]
fn a_test_transaction_rolls_back() {
    on_postgres(async |bank| {
        let (pool, before) = (deadpool_of(bank.db.url(), 1), bank.truth());
        pool.get().await.unwrap().begin_test_transaction().await.unwrap();
        let cache = Daytank::from_async_pool(pool.clone()).await.unwrap();
        let table = cache.build(|cache| cache.table::<Position>().watch().build()).await.unwrap();
        table.insert(position(9, "z", 1)).await.unwrap();
        table.insert(position(9, "z", 1)).await.unwrap_err();
        let blocking = table.blocking().clone();
        let panic_after_a_write = move |cache: &Daytank| {
            let work = |tx: &mut daytank::Transaction<'_>| -> daytank::Result<()> {
                tx.table(&blocking).remove(&9)?;
                panic!("expected")
            };
            let run = std::panic::AssertUnwindSafe(|| cache.transaction(work));
            std::panic::catch_unwind(run).unwrap_err();
            blocking.get(&9)
        };
        assert!(cache.run(panic_after_a_write).await.unwrap().is_some());
        let delete = diesel::delete(positions::table.filter(positions::id.lt(9)));
        assert_eq!(delete.execute(&mut pool.get().await.unwrap()).await.unwrap(), 6);
        assert_eq!(table.get_all().await.unwrap().len(), 1);
        assert_eq!(bank.truth(), before);
    });
}

#[test]
fn opening_outside_a_runtime_says_what_to_do() {
    let opened = Daytank::builder().async_pool(deadpool_of("postgres://unused", 1)).open();
    assert_error(opened, ErrorKind::Configuration, "Async::open");
}

/// A manager that can connect only by its own set-up, as one with TLS does. That takes longer than
/// a lookup waits for a full pool. The count is of those that have begun and not finished.
fn with_own_setup(
    url: &str,
) -> (AsyncDieselConnectionManager<AsyncPgConnection>, Arc<AtomicUsize>) {
    let (mut config, unfinished) = (ManagerConfig::default(), Arc::new(AtomicUsize::new(0)));
    let (url, count) = (url.to_owned(), unfinished.clone());
    config.custom_setup = Box::new(move |_| {
        let (url, count) = (url.clone(), count.clone());
        Box::pin(async move {
            count.fetch_add(1, SeqCst);
            tokio::time::sleep(Duration::from_millis(100)).await;
            count.fetch_sub(1, SeqCst);
            AsyncPgConnection::establish(&url).await
        })
    });
    (AsyncDieselConnectionManager::new_with_config("not a URL", config), unfinished)
}

#[test]
fn every_connection_comes_from_the_pools_own_setup() {
    on_postgres(async |bank| {
        let deadpool = deadpool::Pool::builder(with_own_setup(bank.db.url()).0).build().unwrap();
        let bb8 = bb8::Pool::builder().build(with_own_setup(bank.db.url()).0).await.unwrap();
        for (id, cache) in [(1, by_hand(deadpool).await), (2, by_hand(bb8).await)] {
            let table = cache.build(|cache| Ok(watched(cache, Loading::Full))).await.unwrap();
            assert!(table.remove(&id).await.unwrap());
            bank.db.execute("UPDATE positions SET amount = amount + 1");
            cache.run(Daytank::sync).await.unwrap();
            let rows = table.get_all().await.unwrap();
            assert_eq!(Vec::from_iter(rows.iter().map(|row| (**row).clone())), bank.truth());
        }
    });
}

#[test]
fn a_lookup_gives_a_pool_with_room_the_time_to_connect() {
    on_postgres(async |bank| {
        let (manager, unfinished) = with_own_setup(bank.db.url());
        let pool = deadpool::Pool::builder(manager).max_size(4).build().unwrap();
        let cache = by_hand(pool.clone()).await;
        let table = cache.build(|cache| Ok(watched(cache, Loading::Lazy))).await.unwrap();
        for id in [1, 2] {
            pool.retain(|_, _| false);
            assert!(table.get(&id).await.unwrap().is_some());
        }
        let none_was_cut_short =
            move || daytank_testkit::eventually(|| unfinished.load(SeqCst) == 0);
        tokio::task::spawn_blocking(none_was_cut_short).await.unwrap();
    });
}
