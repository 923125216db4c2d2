//! Checks the guarded fill under shuttle's scheduler, with the real engine and a mock table.
//!
//! A failure prints a schedule, which `shuttle::replay` runs again.

#[path = "../../tests/it/mock_table.rs"]
mod mock_table;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use daytank_memory_cache::{Budget, Shed, TierSettings};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner, thread};

use self::mock_table::{BY_GROUP, Item, MockTable, item};
use super::engine::Engine;
use super::settings::Settings;
use super::{Loading, TableCache, TableParts};
use crate::{Manager, ManagerSettings};

type Table = TableCache<Item>;

/// Runs the actors side by side on a table of two rows, and then compares it with the database.
/// They share a note of the last value of row 1 whose write has returned.
fn check(actors: &'static [fn(&Table, &AtomicU32)]) {
    let scenario = move || {
        let source = MockTable::new(2, |_| {
            thread::yield_now();
            Ok(())
        });
        let mut parts = TableParts::new(Arc::new(source.clone()));
        parts.writer = Some(Arc::new(source.clone()));
        // A bounded, lazy table that is never started uses no thread of its own.
        let (loading, budget) = (Loading::Lazy, Some(Budget::entries(100)));
        let settings = Settings { loading, budget, chunk_rows: 1, ..Settings::default() };
        let manager = Manager::new(ManagerSettings::default()).unwrap();
        let table =
            TableCache::new(Engine::new(manager.0, parts, settings, TierSettings::default()));
        let written = Arc::new(AtomicU32::new(0));
        let spawn = |&actor: &fn(&Table, &AtomicU32)| {
            let (table, written) = (table.clone(), written.clone());
            thread::spawn(move || actor(&table, &written))
        };
        Vec::from_iter(actors.iter().map(spawn))
            .into_iter()
            .for_each(|actor| actor.join().unwrap());

        let truth = source.truth();
        for group in 0..3 {
            let listed = table.get_by(BY_GROUP, group).unwrap();
            assert!(
                listed.iter().map(|row| &**row).eq(truth.iter().filter(|row| row.group == group))
            );
        }
        for id in 1..=3 {
            assert_eq!(table.get(&id).unwrap().as_deref(), truth.iter().find(|row| row.id == id));
        }
        assert!(table.get_all().unwrap().iter().map(|row| &**row).eq(&truth));
    };
    Runner::new(RandomScheduler::new_from_seed(1, 400), Config::new()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(1, 3, 400), Config::new()).run(scenario);
}

fn write_twice(table: &Table, written: &AtomicU32) {
    for value in [1, 2] {
        table.save(&item(1, value, value)).unwrap();
        written.store(value, SeqCst);
    }
}

fn get(table: &Table, written: &AtomicU32) {
    let least = written.load(SeqCst);
    assert!(table.get(&1).unwrap().unwrap().value >= least);
}

fn get_by(table: &Table, written: &AtomicU32) {
    let least = written.load(SeqCst);
    let rows = table.get_by(BY_GROUP, 0).unwrap();
    assert!(rows.iter().any(|row| row.id == 2) && (least == 0 || rows.len() == 1));
    let least = written.load(SeqCst);
    assert!(table.get_by(BY_GROUP, 2).unwrap().len() == 1 || least < 2);
}

fn get_all(table: &Table, written: &AtomicU32) {
    let least = written.load(SeqCst);
    let rows = table.get_all().unwrap();
    assert!(rows.len() == 2 && rows[0].value >= least);
}

fn evict(table: &Table, _: &AtomicU32) {
    let budget = table.engine.account.as_ref().unwrap().budget();
    budget.set_limit(1).unwrap();
    table.engine.shed(1).unwrap();
    budget.set_limit(100).unwrap();
}

#[test]
fn misses_never_undo_a_write() {
    check(&[write_twice, get, get, evict]);
}

#[test]
fn lists_follow_a_row_that_moves() {
    check(&[write_twice, get_by, get_by, evict]);
}

#[test]
fn whole_table_loads_survive_writes_and_clears() {
    check(&[write_twice, get_all, get_all, |table, _| table.clear()]);
}

#[test]
fn the_last_commit_wins() {
    check(&[
        |table, _| drop(table.upsert(&item(3, 1, 1))),
        |table, _| drop(table.upsert(&item(3, 2, 2))),
        |table, _| drop(table.remove(&3)),
        |table, _| drop((table.get(&3), table.get_all())),
    ]);
}
