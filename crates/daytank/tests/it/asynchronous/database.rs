use daytank::{Async, Error, ErrorKind, Loading};
use daytank_testkit::{Backend, TestDatabase, backends};
use diesel::prelude::*;

use super::{Gate, inline};
use crate::accounts::{Bank, HOUR, Position, position, positions, watched};

#[tokio::test]
async fn writes_and_transactions_reach_the_database() {
    for backend in backends() {
        let bank = Bank::on(TestDatabase::new(backend), 2);
        let cache = Async::new(bank.open());
        let table = cache.build(|cache| cache.table::<Position>().build()).await.unwrap();
        table.insert(position(3, "a", 30)).await.unwrap();
        table.upsert(position(4, "a", 40)).await.unwrap();
        table.save(position(3, "a", 33)).await.unwrap();
        assert_eq!(table.save(position(3, "a", 0)).await.unwrap_err().kind(), ErrorKind::Conflict);
        assert!(table.remove(&1).await.unwrap());
        for outcome in [Ok(()), Err(Error::new(ErrorKind::Cancelled, "rolled back"))] {
            let (table, commits) = (table.clone(), outcome.is_ok());
            let work = cache.transaction(move |transaction| {
                transaction.table(table.blocking()).update(&2, |row| row.amount += 1)?;
                outcome
            });
            assert_eq!(work.await.is_ok(), commits);
        }
        assert_eq!(bank.db.integers("SELECT amount FROM positions ORDER BY id"), [21, 33, 40]);
        bank.check(table.blocking());
    }
}

#[tokio::test]
async fn a_cancelled_write_finishes_and_a_panicking_one_rolls_back() {
    let (bank, gate) = (Bank::on(TestDatabase::new(Backend::Sqlite), 2), Gate::shut());
    // With one thread, each call starts only after the one before has ended.
    let table = Async::new(bank.table(Loading::Full)).with_max_threads(1);
    let update = |change: Box<dyn FnMut(&mut Position) + Send>| {
        let table = table.clone();
        tokio::spawn(async move { table.update(&1, change).await })
    };
    let theirs = gate.clone();
    let cancelled = update(Box::new(move |row| {
        theirs.pass();
        row.amount += 5;
    }));
    gate.arrivals(1).await;
    cancelled.abort();
    assert!(cancelled.await.unwrap_err().is_cancelled());
    assert_eq!(table.get(&1).await.unwrap().unwrap().amount, 10);
    gate.open();

    let panic = update(Box::new(|_| panic!("my own"))).await.unwrap_err().into_panic();
    assert_eq!(panic.downcast_ref(), Some(&"my own"));
    assert_eq!(table.update(&1, |row| row.amount += 1).await.unwrap().unwrap().amount, 16);
    bank.check(table.blocking());
}

#[tokio::test]
async fn nothing_is_inline_that_is_outdated_or_without_a_lease() {
    let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 2);
    let cache = Async::new(bank.open_by_hand());
    let table = cache.build(|cache| Ok(watched(cache, Loading::Full))).await.unwrap();
    let queries =
        cache.build(|cache| cache.queries::<SqliteConnection>().max_staleness(2 * HOUR).build());
    let queries = queries.await.unwrap();
    let amounts =
        || queries.load::<i64>(positions::table.find(1).select(positions::amount).into_boxed());
    let inline_reads = || {
        [
            inline(table.get(&1)).is_some(),
            inline(table.get_many(&[1])).is_some(),
            inline(table.get_by(Position::BY_ACCOUNT, "a1")).is_some(),
            inline(table.get_all()).is_some(),
            inline(amounts()).is_some(),
        ]
    };
    assert_eq!(*amounts().await.unwrap(), [10]);
    assert_eq!(table.get_all().await.unwrap().len(), 2);
    assert_eq!(inline_reads(), [true; 5]);

    bank.db.execute("UPDATE positions SET amount = 11 WHERE id = 1");
    cache.sync().await.unwrap();
    // The follower has fetched the table's new row.
    assert_eq!(inline_reads(), [true, true, true, true, false]);
    assert_eq!(table.get(&1).await.unwrap().unwrap().amount, 11);
    assert_eq!(*amounts().await.unwrap(), [11]);
    assert_eq!(inline_reads(), [true; 5]);

    table.update(&2, |row| row.amount += 1).await.unwrap();
    assert_eq!(inline_reads()[..4], [true, true, false, false]);

    bank.db.execute("UPDATE positions SET amount = 12 WHERE id = 1");
    bank.clock.advance(3 * HOUR);
    assert_eq!(inline_reads(), [false; 5]);
    assert_eq!(table.get(&1).await.unwrap().unwrap().amount, 12);
    assert_eq!(*amounts().await.unwrap(), [12]);
}
