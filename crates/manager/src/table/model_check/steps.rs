//! Checks that two wholly held tables move together, and never back.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use daytank_model::{
    ChangeFeed, Clock, Cursor, Error, ErrorKind, FeedStatus, Frozen, KeyFeed, Result, RowSource,
    Selection, Subscription,
};
use shuttle::thread;

use super::explore;
use super::mock_table::{Item, item};
use crate::{KeyListener, Loading, Manager, ManagerSettings, Relay, TableCache, TableParts};

/// The rows 1 and 2 of every table hold the count of commits. As on MariaDB, a frozen moment's
/// statuses may be later than the moment.
#[derive(Default)]
struct Counter {
    commits: AtomicU32,
    cannot_freeze: AtomicBool,
    once_frozen: parking_lot::Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

struct World {
    counter: Arc<Counter>,
    manager: Manager,
    tables: [TableCache<Item>; 2],
    /// The latest state that a finished read of many rows, or an own write, has shown.
    shown: AtomicU32,
}

impl Counter {
    fn read(&self) -> u32 {
        thread::yield_now();
        let count = self.commits.load(SeqCst);
        thread::yield_now();
        count
    }
}

impl ChangeFeed for Counter {
    fn poll(&self, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        let now = Cursor::new(self.read().to_string());
        let status = |asked: &Subscription| match &asked.cursor {
            None => FeedStatus::Restarted(now.clone()),
            Some(cursor) if *cursor == now => FeedStatus::Unchanged(now.clone()),
            Some(_) => FeedStatus::Changed(now.clone()),
        };
        Ok(subscriptions.iter().map(status).collect())
    }

    fn freeze(&self, subscriptions: &[Subscription]) -> Result<Option<Frozen>> {
        if self.cannot_freeze.load(SeqCst) {
            return Err(Error::new(ErrorKind::Unavailable, "the source is away"));
        }
        let reader = Box::new(self.read());
        let hook = self.once_frozen.lock().take();
        hook.into_iter().for_each(|hook| hook());
        Ok(Some(Frozen { statuses: self.poll(subscriptions)?, reached: Vec::new(), reader }))
    }
}

impl KeyFeed<u32> for Counter {
    fn topic(&self) -> &str {
        "counter"
    }

    fn changed_keys(&self, _: &Cursor, _: &Cursor, _: usize) -> Result<Option<Vec<u32>>> {
        Ok(Some(vec![1, 2]))
    }
}

impl RowSource<Item> for Counter {
    fn name(&self) -> &str {
        "counter"
    }

    fn rows(&self, selection: Selection<'_, Item>) -> Result<Vec<Arc<Item>>> {
        let keys = if let Selection::Keys(keys) = selection { keys } else { &[1, 2] };
        self.frozen_rows(&mut self.read(), keys)
    }

    fn frozen_rows(&self, reader: &mut dyn Any, keys: &[u32]) -> Result<Vec<Arc<Item>>> {
        let count = *reader.downcast_ref().unwrap();
        Ok(keys.iter().map(|&id| Arc::new(item(id, 0, count))).collect())
    }

    fn split(&self, _: Option<&u32>, _: usize) -> Result<Option<u32>> {
        Ok(None)
    }
}

impl World {
    fn new() -> Self {
        let counter = Arc::new(Counter::default());
        let (feed, clock) = (Some(counter.clone() as _), Clock::mock());
        let manager = Manager::new(ManagerSettings { feed, clock, ..Default::default() }).unwrap();
        let tables = ["a", "b"].map(|identity| {
            let mut parts = TableParts::new(counter.clone());
            (parts.keys, parts.identity) = (Some(counter.clone() as _), identity.into());
            manager.table(|| Ok(parts)).loading(Loading::Full).watch().build().unwrap()
        });
        Self { counter, manager, tables, shown: AtomicU32::new(0) }
    }

    fn read_many(&self, read: impl FnOnce() -> Vec<u32>) {
        let (least, values) = (self.shown.load(SeqCst), read());
        assert!(
            values.iter().all(|&value| value == values[0] && value >= least),
            "{values:?} after {least}"
        );
        self.shown.fetch_max(values[0], SeqCst);
    }
}

fn check(actors: &'static [fn(&World)]) {
    explore(move || {
        let world = Arc::new(World::new());
        let spawn = |&actor: &fn(&World)| {
            let world = world.clone();
            thread::spawn(move || actor(&world))
        };
        Vec::from_iter(actors.iter().map(spawn)).into_iter().for_each(|it| it.join().unwrap());
        world.manager.sync().unwrap();
        world.shown.store(world.counter.read(), SeqCst);
        view(&world);
        world.tables.iter().for_each(|table| table.validate().unwrap());
    });
}

fn commit_twice(world: &World) {
    for _ in 0..2 {
        thread::yield_now();
        world.counter.commits.fetch_add(1, SeqCst);
    }
}

fn follow(world: &World) {
    (0..2).for_each(|_| world.manager.sync().unwrap());
}

fn write(world: &World) {
    let count = world.counter.commits.fetch_add(1, SeqCst) + 1;
    world.tables.iter().for_each(|table| table.invalidate_many(&[1, 2]));
    world.shown.fetch_max(count, SeqCst);
}

fn view(world: &World) {
    world.read_many(|| {
        let view = world.manager.view().unwrap();
        let rows = world.tables.iter().flat_map(|table| view.table(table).unwrap().iter());
        rows.map(|row| row.value).collect()
    });
}

fn read_each(world: &World) {
    for table in &world.tables {
        let least = world.shown.load(SeqCst);
        let one = table.get(&1).unwrap().unwrap().value;
        world.read_many(|| {
            let all = Vec::from_iter(table.get_all().unwrap().iter().map(|row| row.value));
            assert!(least <= one && one <= all[0], "{least}, then {one}, then {all:?}");
            all
        });
    }
}

#[test]
fn the_first_version_is_one_moment_whatever_changes_while_it_is_made() {
    check(&[commit_twice, follow, view, read_each]);
}

#[test]
fn own_writes_enter_through_the_follower() {
    check(&[write, commit_twice, follow, view, read_each]);
}

#[test]
fn a_reload_is_waited_for() {
    check(&[commit_twice, follow, view, read_each, |world| world.tables[0].reload().unwrap()]);
}

#[test]
fn a_step_never_undoes_a_read_of_one_row() {
    let scenario = || {
        let world = World::new();
        let (counter, table) = (world.counter.clone(), world.tables[0].clone());
        table.invalidate(&1);
        *world.counter.once_frozen.lock() = Some(Box::new(move || {
            counter.commits.fetch_add(1, SeqCst);
            assert_eq!(table.get(&1).unwrap().unwrap().value, 1);
        }));
        world.manager.sync().unwrap();
        assert_eq!(world.tables[0].get(&1).unwrap().unwrap().value, 1);
    };
    shuttle::check_random(scenario, 1);
}

/// Counts the times that one table's new rows were shown while no old moment could be read.
struct Onlooker(Arc<World>, AtomicU32);

impl KeyListener<u32> for Onlooker {
    fn changed(&self, _: Option<&[u32]>, _: bool) {
        let World { manager, tables, .. } = &*self.0;
        assert!(manager.try_view().is_none() && tables.iter().all(|it| it.try_get_all().is_none()));
        self.1.fetch_add(1, SeqCst);
    }
}

#[test]
fn once_a_new_row_shows_no_old_moment_does() {
    let scenario = || {
        let onlooker = Arc::new(Onlooker(Arc::new(World::new()), AtomicU32::new(0)));
        let (world, listener) = (&*onlooker.0, Arc::downgrade(&onlooker));
        view(world);
        Relay::new(&world.manager, &world.tables[0], listener).unwrap();
        commit_twice(world);
        follow(world);
        assert_eq!(onlooker.1.load(SeqCst), 1);
    };
    shuttle::check_random(scenario, 1);
}

#[test]
fn an_outage_inside_a_step_leaves_the_tables_at_their_moment() {
    let scenario = || {
        let world = World::new();
        let (_, changes) = world.manager.changes().unwrap();
        commit_twice(&world);
        world.counter.cannot_freeze.store(true, SeqCst);
        assert!(world.manager.sync().is_err());
        view(&world);
        world.manager.clock().advance(Duration::from_secs(9));
        assert!(world.manager.view().is_err() && changes.wait(Duration::ZERO).is_err());
        world.counter.cannot_freeze.store(false, SeqCst);
        let step = changes.wait(Duration::ZERO).unwrap().unwrap();
        assert_eq!(step.table(&world.tables[0]).map(<[_]>::len), Some(2));
    };
    shuttle::check_random(scenario, 1);
}
