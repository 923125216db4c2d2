//! Checks the guarded fill under shuttle's scheduler, with a real table cache on a mock table.
//!
//! A failure prints a schedule, which `shuttle::replay` runs again.

#[path = "../../tests/it/mock_log.rs"]
mod mock_log;
#[path = "../../tests/it/mock_table.rs"]
mod mock_table;
mod steps;

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use daytank_memory_cache::{Budget, Shed};
use daytank_model::{Clock, RowWrite, RowWriter};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner, thread};

use self::mock_log::MockLog;
use self::mock_table::{BY_GROUP, Item, MockTable, item};
use super::store::RowStore;
use super::{Loading, TableCache, TableParts};
use crate::{Manager, ManagerSettings};

/// What the actors share.
struct World {
    table: TableCache<Item>,
    manager: Manager,
    source: MockTable,
    log: Arc<MockLog>,
    /// The last value of row 1 that the cache has promised to show.
    written: AtomicU32,
}

/// Runs the actors side by side on a table of two rows, and then compares it with the database.
/// The invariants are checked whenever a statement ends, and whenever an actor does.
fn check(loading: Loading, actors: &'static [fn(&World)]) {
    explore(move || {
        let world = Arc::new(World::new(loading));
        let spawn = |&actor: &fn(&World)| {
            let world = world.clone();
            thread::spawn(move || {
                actor(&world);
                world.table.validate().unwrap();
            })
        };
        Vec::from_iter(actors.iter().map(spawn))
            .into_iter()
            .for_each(|actor| actor.join().unwrap());

        let (table, truth) = (&world.table, world.source.truth());
        world.manager.sync().unwrap();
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
        table.validate().unwrap();
    });
}

fn explore(scenario: impl Fn() + Copy + Send + Sync + 'static) {
    Runner::new(RandomScheduler::new_from_seed(1, 400), Config::new()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(1, 3, 400), Config::new()).run(scenario);
}

impl World {
    fn new(loading: Loading) -> Self {
        let built = Arc::new(OnceLock::<Weak<RowStore<Item>>>::new());
        let store = built.clone();
        let source = MockTable::new(2, move |_| {
            thread::yield_now();
            store.get().and_then(Weak::upgrade).inspect(|store| store.validate().unwrap());
            Ok(())
        });
        let (log, mut parts) =
            (Arc::new(MockLog::default()), TableParts::new(Arc::new(source.clone())));
        (parts.writer, parts.keys) = (Some(Arc::new(source.clone()) as _), Some(log.clone() as _));
        let (feed, clock) = (Some(log.clone() as _), Clock::mock());
        // With no polling thread, the follower's steps are those of `sync`.
        let settings =
            ManagerSettings { threads: 2, feed, clock, pushed: true, ..Default::default() };
        let manager = Manager::new(settings).unwrap();
        let table = manager.table(|| Ok(parts)).loading(loading).chunk_rows(1).watch();
        // A bounded table is read by its callers, and an unbounded one by its preload.
        let table =
            if loading == Loading::Lazy { table.budget(&Budget::entries(100)) } else { table };
        let table = table.build().unwrap();
        built.get_or_init(|| Arc::downgrade(table.open().store()));
        Self { table, manager, source, log, written: AtomicU32::new(0) }
    }
}

fn write_outside_twice(World { manager, source, log, written, .. }: &World) {
    for value in [1, 2] {
        let mut transaction = source.begin().unwrap();
        source.write(&mut *transaction, RowWrite::Save(&item(1, value, value))).unwrap();
        transaction.commit().unwrap();
        log.record([1]);
        manager.sync().unwrap();
        written.store(value, SeqCst);
    }
}

fn follow(world: &World) {
    world.manager.sync().unwrap();
}

fn write_twice(World { table, written, .. }: &World) {
    for value in [1, 2] {
        table.save(&item(1, value, value)).unwrap();
        written.store(value, SeqCst);
    }
}

fn get(World { table, written, .. }: &World) {
    let least = written.load(SeqCst);
    assert!(table.get(&1).unwrap().unwrap().value >= least);
}

fn get_by(World { table, written, .. }: &World) {
    let least = written.load(SeqCst);
    let rows = table.get_by(BY_GROUP, 0).unwrap();
    assert!(rows.iter().any(|row| row.id == 2) && (least == 0 || rows.len() == 1));
    let least = written.load(SeqCst);
    assert!(table.get_by(BY_GROUP, 2).unwrap().len() == 1 || least < 2);
}

fn get_all(World { table, written, .. }: &World) {
    let least = written.load(SeqCst);
    let rows = table.get_all().unwrap();
    assert!(rows.len() == 2 && rows[0].value >= least);
}

fn evict(World { table, .. }: &World) {
    let budget = table.open().store().account().unwrap().budget();
    budget.set_limit(1).unwrap();
    table.open().store().shed(1).unwrap();
    budget.set_limit(100).unwrap();
}

#[test]
fn misses_never_undo_a_write() {
    check(Loading::Lazy, &[write_twice, get, get, evict]);
}

#[test]
fn lists_follow_a_row_that_moves() {
    check(Loading::Lazy, &[write_twice, get_by, get_by, evict]);
}

#[test]
fn whole_table_loads_survive_writes_and_clears() {
    check(Loading::Lazy, &[write_twice, get_all, get_all, |World { table, .. }| table.clear()]);
}

#[test]
fn the_last_commit_wins() {
    check(
        Loading::Lazy,
        &[
            |World { table, .. }| drop(table.upsert(&item(3, 1, 1))),
            |World { table, .. }| drop(table.upsert(&item(3, 2, 2))),
            |World { table, .. }| drop(table.remove(&3)),
            |World { table, .. }| drop((table.get(&3), table.get_all())),
        ],
    );
}

#[test]
fn loads_never_undo_what_the_follower_dropped() {
    check(Loading::Lazy, &[write_outside_twice, follow, get, get_by, evict]);
    check(Loading::Lazy, &[write_outside_twice, get_all, get_all]);
}

#[test]
fn a_background_preload_never_undoes_a_change() {
    check(Loading::Background, &[write_twice, get, get_by, get_all]);
    check(Loading::Background, &[write_outside_twice, follow, get_by, get_all]);
}

#[test]
fn a_background_preload_survives_clears_and_reloads() {
    check(
        Loading::Background,
        &[
            write_outside_twice,
            get_all,
            |world| world.table.clear(),
            |world| world.table.reload().unwrap(),
        ],
    );
}
