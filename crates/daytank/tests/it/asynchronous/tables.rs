use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use daytank::{Async, Clock, Loading, Result, TableBuilder, TableCache};
use daytank_manager::{Manager, ManagerSettings, TableParts};
use daytank_model::{RowSource, Selection};
use tokio::runtime::Builder;

use super::{Gate, inline, poll};
use crate::accounts::{Position, ids, position};

/// Positions `1..=rows` in one account. Reads by key wait at the gate.
struct Gated(i64, Gate);

impl RowSource<Position> for Gated {
    fn name(&self) -> &str {
        "gated"
    }

    fn rows(&self, selection: Selection<'_, Position>) -> Result<Vec<Arc<Position>>> {
        let mut ids: Vec<_> = (1..=self.0).collect();
        if let Selection::Keys(keys) = selection {
            self.1.pass();
            ids.retain(|id| keys.contains(id));
        }
        Ok(ids.into_iter().map(|id| Arc::new(position(id, "a", id))).collect())
    }

    fn split(&self, _: Option<&i64>, _: usize) -> Result<Option<i64>> {
        Ok(None)
    }
}

fn builder(rows: i64, gate: &Gate, clock: Clock) -> TableBuilder<Position> {
    let mut settings = ManagerSettings::default();
    settings.clock = clock;
    let source = Arc::new(Gated(rows, gate.clone()));
    Manager::new(settings).unwrap().table(|| Ok(TableParts::new(source))).loading(Loading::Lazy)
}

fn table(rows: i64, gate: &Gate) -> Async<TableCache<Position>> {
    Async::new(builder(rows, gate, Clock::mock()).build().unwrap())
}

fn spawn_get(table: &Async<TableCache<Position>>, id: i64) -> tokio::task::JoinHandle<Option<i64>> {
    let table = table.clone();
    tokio::spawn(async move { table.get(&id).await.unwrap().map(|row| row.amount) })
}

#[tokio::test]
async fn hits_are_inline_and_misses_are_not() {
    let gate = Gate::shut();
    gate.open();
    let table = table(3, &gate);
    assert!(inline(table.get(&1)).is_none());
    assert!(table.get_many(&[1, 9]).await.unwrap()[1].is_none());
    assert_eq!(inline(table.get(&1)).unwrap().unwrap().amount, 1);
    assert_eq!(inline(table.get(&9)), Some(None));
    assert_eq!(ids(inline(table.get_many(&[9, 1])).unwrap().iter().flatten()), [1]);
    assert!(inline(table.get_many(&[1, 2])).is_none());

    assert!(inline(table.get_by(Position::BY_ACCOUNT, "a")).is_none());
    assert_eq!(ids(&table.get_by(Position::BY_ACCOUNT, "a").await.unwrap()), [1, 2, 3]);
    assert_eq!(ids(&inline(table.get_by(Position::BY_ACCOUNT, "a")).unwrap()), [1, 2, 3]);
    assert!(inline(table.get_all()).is_none());
    assert_eq!(ids(&table.get_all().await.unwrap()), [1, 2, 3]);
    assert_eq!(ids(&inline(table.get_all()).unwrap()), [1, 2, 3]);
    let stats = table.blocking().stats();
    assert_eq!((stats.hits, stats.misses), (6, 4));

    table.blocking().invalidate(&2);
    assert!(inline(table.get(&2)).is_none());
    assert!(inline(table.get_by(Position::BY_ACCOUNT, "a")).is_none());
    assert!(inline(table.get_all()).is_none());
}

#[tokio::test]
async fn a_large_answer_is_gathered_on_a_thread_and_then_inline() {
    let builder = builder(2000, &Gate::shut(), Clock::mock()).loading(Loading::Full);
    let table = Async::open(|| builder.build()).await.unwrap();
    assert!(inline(table.get_all()).is_none());
    assert!(inline(table.get_by(Position::BY_ACCOUNT, "a")).is_none());
    assert!(inline(table.get_many(&Vec::from_iter(1..=2000))).is_none());
    table.get_all().await.unwrap();
    table.get_by(Position::BY_ACCOUNT, "a").await.unwrap();
    assert_eq!(inline(table.get_all()).unwrap().len(), 2000);
    assert_eq!(inline(table.get_by(Position::BY_ACCOUNT, "a")).unwrap().len(), 2000);
}

#[tokio::test]
async fn expired_rows_are_not_hits() {
    let (clock, life) = (Clock::mock(), Duration::from_secs(10));
    let builder = builder(3, &Gate::shut(), clock.clone()).time_to_live(life);
    let table = Async::new(builder.build().unwrap());
    table.get_all().await.unwrap();
    assert!(inline(table.get(&1)).is_some() && inline(table.get_all()).is_some());
    clock.advance(2 * life);
    assert!(inline(table.get(&1)).is_none() && inline(table.get_all()).is_none());
}

#[tokio::test]
async fn a_load_outlives_its_cancelled_caller_and_serves_the_others() {
    let gate = Gate::shut();
    let table = table(3, &gate);
    let first = spawn_get(&table, 2);
    gate.arrivals(1).await;
    let others: Vec<_> = (0..8).map(|_| spawn_get(&table, 2)).collect();
    first.abort();
    assert!(first.await.unwrap_err().is_cancelled());
    gate.open();
    for other in others {
        assert_eq!(other.await.unwrap(), Some(2));
    }
    assert_eq!(gate.further_arrivals(), 0);
}

#[test]
fn a_flood_of_misses_leaves_blocking_threads_for_others() {
    Builder::new_current_thread().max_blocking_threads(3).build().unwrap().block_on(async {
        let gate = Gate::shut();
        let table = table(500, &gate).with_max_threads(2);
        // Callers who give up must not make room for more threads, nor run later.
        for id in 1..=100 {
            assert!(poll(pin!(table.get(&id))).is_pending());
        }
        let flood: Vec<_> = (101..=500).map(|id| (id, spawn_get(&table, id))).collect();
        gate.arrivals(2).await;
        tokio::task::spawn_blocking(|| ()).await.unwrap();
        assert_eq!(gate.further_arrivals(), 0);
        gate.open();
        for (id, get) in flood {
            assert_eq!(get.await.unwrap(), Some(id));
        }
        assert_eq!(gate.further_arrivals(), 400);
    });
}
