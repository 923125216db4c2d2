//! Writes made with plain Diesel.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use daytank::{Cached, Clock, Daytank, ErrorKind, Loading, OwnWrites};
use daytank_testkit::{Backend, Proxy, TestConnection};
use diesel::connection::{InstrumentationEvent, SimpleConnection, set_default_instrumentation};
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use diesel::result::Error::RollbackTransaction;

use super::alone;
use crate::accounts::{HOUR, Position, ids, positions, watched};
use crate::failures::assert_error;

diesel::table! { tags (id) { id -> BigInt, uses -> BigInt } }
diesel::table! { totals (id) { id -> BigInt, amount -> BigInt } }

#[derive(Queryable, Cached)]
struct Tag {
    id: i64,
    uses: i64,
}

#[derive(Queryable, Cached)]
pub(super) struct Total {
    id: i64,
    pub(super) amount: i64,
}

static EVENTS: AtomicUsize = AtomicUsize::new(0);

#[test]
fn the_next_read_sees_them_and_no_other_read_waits() {
    alone(
        |_| true,
        |backend, url| {
            with_connection!(backend, C, {
                let mut outside = TestConnection::open(url);
                outside.execute(
                    "CREATE TABLE tags (id BIGINT PRIMARY KEY, uses BIGINT); INSERT INTO tags VALUES (1, 0); \
                     CREATE VIEW totals AS SELECT id, amount FROM positions",
                );
                set_default_instrumentation(|| {
                    Some(Box::new(|_: InstrumentationEvent<'_>| _ = EVENTS.fetch_add(1, SeqCst)))
                })
                .unwrap();
                assert!(OwnWrites::everywhere().unwrap_err().to_string().contains("around"));
                let pool = Pool::builder().max_size(4).connection_customizer(Box::new(OwnWrites));
                let pool = pool.build(ConnectionManager::<C>::new(url)).unwrap();
                let cache =
                    Daytank::builder().pool(pool.clone()).poll_interval(HOUR).open().unwrap();
                cache.install_triggers::<Position>().unwrap();
                cache.install_triggers::<Tag>().unwrap();
                let table = watched(&cache, Loading::Full);
                let tags = cache.table::<Tag>().loading(Loading::Full).max_staleness(2 * HOUR);
                let tags = tags.build().unwrap();
                let totals = cache.table::<Total>().loading(Loading::Full).max_staleness(2 * HOUR);
                let totals = totals.build().unwrap();
                let queries = cache.queries::<C>().max_staleness(2 * HOUR).build().unwrap();
                let first = || positions::table.find(1);
                let queried = || queries.load::<i64>(first().select(positions::amount)).unwrap()[0];
                let amount = || table.get(&1).unwrap().unwrap().amount;
                let set = |conn: &mut C, to| {
                    diesel::update(first()).set(positions::amount.eq(to)).execute(conn)
                };
                let conn = &mut *pool.get().unwrap();

                assert_eq!(queried(), 10);
                let events = EVENTS.load(SeqCst);
                set(conn, 1).unwrap();
                assert!(EVENTS.load(SeqCst) > events && cache.health().is_current());
                assert_eq!((queried(), amount()), (1, 1));
                conn.transaction(|conn| {
                    conn.transaction(|conn| set(conn, 2))?;
                    assert_eq!(amount(), 1);
                    QueryResult::Ok(())
                })
                .unwrap();
                assert_eq!(
                    (totals.get(&1).unwrap().unwrap().amount, amount(), queried()),
                    (2, 2, 2)
                );
                let new =
                    (positions::id.eq(7), positions::account.eq("a1"), positions::amount.eq(0));
                diesel::insert_into(positions::table).values(new).execute(conn).unwrap();
                assert_eq!(ids(&table.get_by(Position::BY_ACCOUNT, "a1").unwrap()), [1, 6, 7]);
                diesel::delete(positions::table.filter(positions::id.gt(2))).execute(conn).unwrap();
                assert_eq!(table.iter().count(), 2);
                conn.batch_execute("BEGIN; UPDATE positions SET amount = 3").unwrap();
                assert_eq!(amount(), 2);
                conn.batch_execute("COMMIT").unwrap();
                assert_eq!(amount(), 3);

                let viewed = |view: &daytank::View| Ok(view.table(&table)?.get(&1).unwrap().amount);
                let viewed = || -> daytank::Result<i64> { viewed(&cache.view()?) };
                assert_eq!(viewed().unwrap(), 3);
                set(conn, 30).unwrap();
                assert_eq!(viewed().unwrap(), 30);
                set(conn, 3).unwrap();
                assert_eq!(table.get_all().unwrap()[0].amount, 3);

                // Any poll would bring this in.
                outside.execute("UPDATE tags SET uses = 1");
                first().select(positions::id).load::<i64>(conn).unwrap();
                conn.transaction(|conn| set(conn, 4).and(Err::<(), _>(RollbackTransaction)))
                    .unwrap_err();
                table.update(&2, |row| row.amount += 1).unwrap();
                assert_eq!(amount(), 3);
                set(conn, 5).unwrap();
                assert_eq!(tags.get(&1).unwrap().unwrap().uses, 0);
                assert_eq!(amount(), 5);
                assert_eq!(tags.get(&1).unwrap().unwrap().uses, 1);

                // Diesel reports no end of a transaction that plain SQL has ended.
                if backend == Backend::Postgres {
                    let _ = conn.transaction(|conn| conn.batch_execute("ROLLBACK"));
                    assert_eq!(amount(), 5);
                    set(conn, 6).unwrap();
                    assert_eq!(amount(), 6);
                }
            })
        },
    );
}

#[test]
fn threads_that_hold_the_whole_pool_each_read_their_own() {
    alone(
        |_| true,
        |backend, url| {
            with_connection!(backend, C, {
                OwnWrites::everywhere().and(OwnWrites::everywhere()).unwrap();
                let pool =
                    Pool::builder().max_size(5).build(ConnectionManager::<C>::new(url)).unwrap();
                let cache = Daytank::builder().pool(pool.clone()).reserve_connections(true);
                let cache = cache.open().unwrap();
                cache.install_triggers::<Position>().unwrap();
                let table = watched(&cache, Loading::Full);
                cache.view().unwrap();
                let held = Vec::from_iter(std::iter::from_fn(|| pool.try_get()));
                std::thread::scope(|scope| {
                    for (id, mut conn) in (1..).zip(held) {
                        let (cache, table) = (&cache, &table);
                        let _ = conn.batch_execute("PRAGMA busy_timeout = 60000");
                        scope.spawn(move || {
                            for amount in 0..20 {
                                let update = diesel::update(positions::table.find(id));
                                update
                                    .set(positions::amount.eq(amount))
                                    .execute(&mut conn)
                                    .unwrap();
                                let found = match amount % 2 {
                                    0 => table.get(&id).unwrap().unwrap().amount,
                                    _ => {
                                        cache
                                            .view()
                                            .unwrap()
                                            .table(table)
                                            .unwrap()
                                            .get(&id)
                                            .unwrap()
                                            .amount
                                    }
                                };
                                assert_eq!(found, amount);
                            }
                        });
                    }
                });
            })
        },
    );
}

#[test]
fn they_drop_only_the_query_results_of_their_own_values() {
    alone(
        |_| true,
        |backend, url| {
            with_connection!(backend, C, {
                let pool = Pool::builder().max_size(4).connection_customizer(Box::new(OwnWrites));
                let pool = pool.build(ConnectionManager::<C>::new(url)).unwrap();
                let cache =
                    Daytank::builder().pool(pool.clone()).poll_interval(HOUR).open().unwrap();
                cache.install_triggers::<Position>().unwrap();
                let queries = cache.queries::<C>().max_staleness(2 * HOUR).build().unwrap();
                let count = |account| {
                    let query = positions::table.filter(positions::account.eq(account)).count();
                    queries.load::<i64>(query).unwrap()[0]
                };
                assert_eq!(["a2", "a1"].map(count), [1, 2]);
                diesel::delete(positions::table.find(1)).execute(&mut pool.get().unwrap()).unwrap();
                queries.reset_stats();
                assert_eq!((["a2", "a1"].map(count), queries.stats().misses), ([1, 1], 1));
            })
        },
    );
}

#[test]
fn no_stale_row_is_older_than_one_of_them() {
    alone(
        |backend| backend != Backend::Sqlite,
        |backend, url| {
            with_connection!(backend, C, {
                let (head, rest) = url.split_once("127.0.0.1:").unwrap();
                let (port, tail) = rest.split_once('/').unwrap();
                let (proxy, clock) = (Proxy::start(port.parse().unwrap()), Clock::mock());
                let cache = Daytank::builder()
                    .url(format!("{head}127.0.0.1:{}/{tail}", proxy.port()))
                    .connection_timeout(Duration::from_millis(700));
                let cache = cache.clock(clock.clone()).poll_interval(HOUR).open().unwrap();
                cache.install_triggers::<Position>().unwrap();
                let table = cache.table::<Position>().loading(Loading::Full);
                let table =
                    table.max_staleness(2 * HOUR).serve_stale_for(4 * HOUR).build().unwrap();
                proxy.refuse();
                proxy.cut();
                clock.advance(3 * HOUR);
                assert_eq!(table.get(&1).unwrap().unwrap().amount, 10);

                OwnWrites::everywhere().unwrap();
                let update = diesel::update(positions::table.find(1)).set(positions::amount.eq(0));
                update.execute(&mut C::establish(url).unwrap()).unwrap();
                assert_error(table.get(&1), ErrorKind::Unavailable, "cannot reach");
                assert_error(table.get_all(), ErrorKind::Unavailable, "cannot reach");
            })
        },
    );
}
