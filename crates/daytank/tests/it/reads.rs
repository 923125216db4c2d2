//! Reading, under every loading strategy.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use daytank::{LoadState, Loading, StatementKind};
use daytank_testkit::{Backend, TestDatabase, eventually};
use rayon::prelude::*;

use crate::accounts::{Bank, HOUR, Position, each_bank, each_loading, ids};
use crate::routes::{each_route, everywhere};

#[test]
fn every_strategy_gives_what_sql_gives_cold_and_warm() {
    everywhere(40, |bank, loading| {
        let table = bank.table(loading);
        bank.check(&table);
        bank.check(&table);
        let both = table.get_by(Position::BY_ACCOUNT_AND_NOTE, ("a1", "third")).unwrap();
        assert_eq!(ids(&both), [6, 21, 36]);
        let nulls = table.get_by(Position::BY_ACCOUNT_AND_NOTE, ("a0", None)).unwrap();
        assert_eq!(ids(&nulls), [5, 10, 20, 25, 35, 40]);
        assert_eq!(table.iter().count(), 40);
    });
}

#[test]
fn the_sql_source_conforms_on_dense_and_on_scattered_keys() {
    each_bank(30, |bank| {
        let source = daytank_dao::Database::open(bank.db.url(), Default::default()).unwrap();
        let source = source.table::<Position>().unwrap().source;
        let scatter = "UPDATE positions SET id = CASE id WHEN 1 THEN -9223372036854775807 \
            WHEN 30 THEN 9223372036854775807 ELSE id * id * id * id + 100 END";
        for change in ["DELETE FROM positions WHERE id IN (7, 8)", scatter] {
            let table = if bank.db.backend().is_mysql_like() { "TABLE" } else { "" };
            bank.db.execute(&format!("{change}; ANALYZE {table} positions"));
            daytank_model::check_row_source(&*source, &bank.truth(), &0).unwrap();
        }
    });
}

#[test]
fn an_empty_table_and_one_that_ends_on_a_chunk_boundary_load() {
    for rows in [0, 14] {
        everywhere(rows, |bank, loading| bank.check(&bank.table(loading)));
    }
}

#[test]
fn unchanged_rows_and_answers_are_shared() {
    each_route(20, |bank| {
        for loading in [Loading::Full, Loading::Lazy, Loading::KeysFirst, Loading::Background] {
            let table = bank.table(loading);
            let first = table.get(&6).unwrap().unwrap();
            let listed = table.get_by(Position::BY_ACCOUNT, "a1").unwrap();
            let all = table.get_all().unwrap();
            for again in [&table.get(&6).unwrap().unwrap(), &listed[1], &all[5]] {
                assert!(Arc::ptr_eq(&first, again), "{loading:?}");
            }
            assert_eq!(all.as_ptr(), table.get_all().unwrap().as_ptr(), "{loading:?}");
        }
    });
}

#[test]
fn lazy_remembers_keys_index_values_and_absences() {
    each_route(20, |bank| {
        let table = bank.table(Loading::Lazy);
        assert_eq!(table.stats().statements_run(), 0);
        for _ in 0..2 {
            assert!(table.get(&99).unwrap().is_none());
            assert!(table.get_by(Position::BY_ACCOUNT, "nobody").unwrap().is_empty());
            assert_eq!(table.get_by(Position::BY_ACCOUNT, "a2").unwrap().len(), 4);
            assert_eq!(table.get_many(&[1, 2, 3, 3, 77]).unwrap().iter().flatten().count(), 4);
        }
        let stats = table.stats();
        let of = |kind| stats.statements_of(kind);
        assert_eq!(
            [of(StatementKind::Key), of(StatementKind::Index), of(StatementKind::Batch)],
            [1, 2, 1]
        );
        assert_eq!((stats.hits, stats.misses, stats.rows_held, stats.rows_loaded), (9, 7, 6, 6));
        assert!(stats.slowest().unwrap().slowest > std::time::Duration::ZERO);

        table.get_all().unwrap();
        table.reset_stats();
        bank.check(&table);
        assert_eq!((table.stats().statements_run(), table.stats().misses), (0, 0));
    });
}

#[test]
fn absences_are_remembered_within_their_bound() {
    each_route(1, |bank| {
        let table = bank.open().table().loading(Loading::Lazy).max_absent(2).build().unwrap();
        for key in [10, 11, 12, 12, 11, 10] {
            assert!(table.get(&key).unwrap().is_none());
        }
        assert_eq!(table.stats().statements_run(), 4);
    });
}

#[test]
fn keys_first_loads_no_row_twice() {
    each_route(100, |bank| {
        let table = bank.table(Loading::KeysFirst);
        assert_eq!(table.stats().rows_loaded, 0);
        table.reset_stats();
        assert!(table.get(&101).unwrap().is_none());
        table.get_many(&Vec::from_iter(1..=90)).unwrap();
        assert_eq!(table.get_by(Position::BY_ACCOUNT, "a1").unwrap().len(), 20);
        assert_eq!(table.get_all().unwrap().len(), 100);
        assert_eq!((table.stats().rows_loaded, table.stats().statements_run()), (100, 3));
    });
}

#[test]
fn get_all_joins_the_preload() {
    each_route(200, |bank| {
        let table = bank.table(Loading::Background);
        assert_eq!(table.get_all().unwrap().len(), 200);
        assert!(table.wait_loaded(HOUR).unwrap());
        assert!(matches!(table.progress().state(), LoadState::Finished));
        assert_eq!((table.progress().rows(), table.stats().rows_loaded), (200, 200));
    });
}

#[test]
fn off_holds_nothing() {
    each_bank(5, |bank| {
        let table = bank.table(Loading::Off);
        table.update(&1, |row| row.amount = 0).unwrap();
        bank.check(&table);
        bank.db.execute("UPDATE positions SET amount = 7");
        bank.check(&table);
        assert_eq!((table.stats().rows_held, table.stats().hits), (0, 0));
    });
}

#[test]
fn invalidate_clear_and_reload_show_outside_writes() {
    each_loading(20, |bank, loading| {
        let table = bank.table(loading);
        bank.check(&table);
        bank.db.execute(
            "UPDATE positions SET account = 'moved' WHERE id = 1; DELETE FROM positions WHERE id = 2; \
             INSERT INTO positions VALUES (21, 'nobody', 0, NULL, 1)",
        );
        table.invalidate(&1);
        table.invalidate_many(&[2, 21]);
        bank.check(&table);
        bank.db.execute("UPDATE positions SET amount = 1");
        table.clear();
        assert_eq!(table.stats().rows_held, 0);
        bank.check(&table);
        bank.db.execute("DELETE FROM positions WHERE id > 10");
        table.reload().unwrap();
        assert!(loading != Loading::Full || table.stats().rows_held == 9);
        bank.check(&table);
    });
}

#[test]
fn get_many_goes_past_the_limits_on_bound_values() {
    each_bank(50, |bank| {
        let table = bank.table(Loading::Lazy);
        let keys: Vec<i64> = (1..=100_000).rev().collect();
        let rows = table.get_many(&keys).unwrap();
        assert_eq!(rows.len(), 100_000);
        assert_eq!(ids(rows.iter().flatten()), Vec::from_iter((1..=50).rev()));
        assert_eq!(table.stats().statements_run(), 4);
    });
}

#[test]
fn a_cold_table_can_be_read_and_written_inside_par_iter() {
    everywhere(60, |bank, loading| {
        let table = bank.table(loading);
        (1..=16i64).into_par_iter().for_each(|id| {
            let held =
                (table.get_all().unwrap(), table.get_by(Position::BY_ACCOUNT, "a1").unwrap());
            table.update(&id, |row| row.amount += 1).unwrap();
            assert_eq!((held.0.len(), held.1.len()), (60, 12));
        });
        bank.check(&table);
    });
}

#[test]
fn preloads_leave_a_connection_free_for_reads() {
    static GATE: parking_lot::RwLock<()> = parking_lot::RwLock::new(());
    static HELD_UP: AtomicUsize = AtomicUsize::new(0);

    /// Holds up each preload thread in the middle of a chunk, and so with its connection.
    struct Slow;
    impl From<i64> for Slow {
        fn from(_: i64) -> Self {
            if std::thread::current().name().is_some_and(|name| name.starts_with("daytank-load")) {
                HELD_UP.fetch_add(1, SeqCst);
                drop(GATE.read());
            }
            Self
        }
    }
    #[derive(diesel::Queryable, daytank::Cached)]
    #[diesel(table_name = crate::accounts::positions)]
    struct Gated {
        id: i64,
        #[diesel(column_name = amount, deserialize_as = i64)]
        _slow: Slow,
    }

    let bank = Bank::on(TestDatabase::new(Backend::Sqlite), 100);
    let (cache, gate) = (bank.builder().pool_size(3).threads(8).open().unwrap(), GATE.write());
    let tables = [(); 3].map(|()| cache.table::<Gated>().chunk_rows(9).build().unwrap());
    eventually(|| HELD_UP.load(SeqCst) >= 2);
    assert!(tables.iter().all(|table| table.get(&100).unwrap().is_some()));
    assert_eq!(HELD_UP.load(SeqCst), 2);
    drop(gate);
    assert!(tables.iter().all(|table| table.get_all().unwrap().len() == 100));
}

#[test]
fn tables_load_side_by_side_on_one_connection() {
    each_bank(100, |bank| {
        let cache = bank.builder().pool_size(1).threads(8).open().unwrap();
        let build = || cache.table::<Position>().chunk_rows(9).build().unwrap();
        for table in [build(), build(), build()] {
            bank.check(&table);
        }
    });
}
