//! Tables under a budget, and expiry.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use daytank::{Budget, LoadState, Loading, Lru, RemovalCause, TableCache};
use daytank_testkit::eventually;

use crate::accounts::{HOUR, Position, each_bank, each_loading};
use crate::routes::{each_route, everywhere};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn answers_larger_than_the_budget_equal_sql() {
    everywhere(100, |bank, loading| {
        for budget in
            [Budget::entries(0), Budget::entries(8), Budget::bytes(6000), Budget::bytes(1 << 20)]
        {
            let table = bank
                .open()
                .table()
                .loading(loading)
                .chunk_rows(30)
                .budget(&budget)
                .build()
                .unwrap();
            bank.check(&table);
            bank.check(&table);
            let mut streamed = 0;
            table.for_each(|row| streamed += row.id).unwrap();
            assert_eq!(streamed, 5050);
            table.wait_loaded(HOUR).unwrap();
            assert!(budget.used() <= budget.limit(), "{budget:?}");
        }
    });
}

#[test]
fn a_preload_stops_at_the_budget_and_a_table_that_fits_is_complete() {
    each_route(500, |bank| {
        let full =
            |rows| bank.open().table().loading(Loading::Full).max_entries(rows).build().unwrap();
        let (small, exact) = (full(20), full(500));
        assert!(matches!(small.progress().state(), LoadState::BudgetFull));
        assert!(
            small.stats().rows_held == 20 && small.stats().rows_loaded < 200,
            "{:?}",
            small.stats()
        );
        exact.reset_stats();
        bank.check(&exact);
        assert_eq!(exact.stats().statements_run(), 0);
    });
}

#[test]
fn eviction_keeps_a_table_complete_and_bulk_reads_displace_nothing() {
    each_route(100, |bank| {
        let (budget, evicted) = (Budget::entries(100), Arc::new(Mutex::new(Vec::new())));
        let seen = evicted.clone();
        let table =
            bank.open().table().loading(Loading::Full).budget(&budget).policy(Lru::default());
        let table = table
            .on_eviction(move |row, cause| seen.lock().unwrap().push((row.id, cause)))
            .build()
            .unwrap();
        table.get(&1).unwrap();
        budget.set_limit(90).unwrap();
        let gone = evicted.lock().unwrap().clone();
        assert_eq!(gone[0], (2, RemovalCause::Budget));
        table.reset_stats();
        assert_eq!(table.get_all().unwrap().len(), 100);
        assert_eq!((table.stats().rows_loaded, table.stats().evictions), (gone.len() as u64, 0));
    });
}

#[test]
fn tables_and_objects_share_a_budget() {
    each_bank(200, |bank| {
        let (cache, budget) = (bank.open(), Budget::bytes(40_000));
        let table =
            cache.table::<Position>().loading(Loading::Lazy).budget(&budget).build().unwrap();
        let objects = cache.objects::<String>("notes").budget(&budget).build().unwrap();
        objects.put("big", &"x".repeat(30_000)).unwrap();
        for key in (1..=200).chain(1000..1500) {
            assert_eq!(table.get(&key).unwrap().is_some(), key <= 200);
            assert!(budget.used() <= 40_000);
        }
        assert!(objects.stats().in_memory == 0 && table.stats().rows_held > 50);
        drop((table, objects));
        eventually(|| budget.used() == 0);
    });
}

#[test]
fn time_to_live_runs_out_however_often_a_row_is_read() {
    each_loading(10, |bank, loading| {
        let table = bank
            .open()
            .table::<Position>()
            .loading(loading)
            .time_to_live(3 * MINUTE)
            .build()
            .unwrap();
        for _ in 0..3 {
            bank.check(&table);
            bank.clock.advance(MINUTE);
        }
        bank.db.execute("UPDATE positions SET amount = 0; INSERT INTO positions VALUES (11, 'nobody', 0, NULL, 1)");
        bank.check(&table);
        bank.clock.advance(3 * MINUTE);
        eventually(|| table.stats().rows_held == 0);
    });
}

#[test]
fn a_listener_may_read_the_cache() {
    each_route(30, |bank| {
        let (handle, heard) =
            (Arc::new(Mutex::new(None::<TableCache<Position>>)), Arc::new(Mutex::new(0)));
        let (own, count) = (handle.clone(), heard.clone());
        let table = bank
            .open()
            .table()
            .loading(Loading::Lazy)
            .max_entries(8)
            .preload_first_by(Position::BY_NOTE, "third");
        let listener = move |_: &_, _| {
            let table = own.lock().unwrap().take();
            table.inspect(|table| *count.lock().unwrap() += table.get_all().unwrap().len());
        };
        let table = table.on_eviction(listener).build().unwrap();
        *handle.lock().unwrap() = Some(table.clone());
        (1..=30).for_each(|key| drop(table.get(&key)));
        eventually(|| *heard.lock().unwrap() == 30);
    });
}

#[test]
fn outside_writes_do_not_grow_a_table_past_its_budget() {
    each_bank(5, |bank| {
        let (cache, budget) = (bank.open_by_hand(), Budget::bytes(5000));
        let table = cache
            .table::<Position>()
            .loading(Loading::Full)
            .budget(&budget)
            .max_staleness(2 * HOUR)
            .build()
            .unwrap();
        for rows in [400, 3000] {
            table.get_by(Position::BY_ACCOUNT, "nobody").unwrap();
            bank.refill(rows);
            cache.sync().unwrap();
            eventually(|| budget.used() <= 5000);
        }
    });
}

#[test]
fn time_to_idle_keeps_only_what_is_read() {
    each_bank(10, |bank| {
        let table = bank
            .open()
            .table::<Position>()
            .loading(Loading::Full)
            .time_to_idle(2 * MINUTE)
            .build()
            .unwrap();
        let first = table.get(&1).unwrap().unwrap();
        for _ in 0..3 {
            bank.clock.advance(MINUTE);
            assert!(Arc::ptr_eq(&first, &table.get_by(Position::BY_ACCOUNT, "a1").unwrap()[0]));
        }
        eventually(|| table.stats().rows_held == 2);
        bank.check(&table);
    });
}
