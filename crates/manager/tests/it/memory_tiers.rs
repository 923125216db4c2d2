//! Tables and object caches on a user's memory tier, which gives entries up as it pleases.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use daytank_manager::{Loading, Manager, ManagerSettings, ObjectCache, TableBuilder, TableParts};
use daytank_model::{MemoryStore, MemoryTier, RemovalCause, TierEntry};
use daytank_testkit::eventually;
use parking_lot::Mutex;

use crate::mock_table::{Item, MockTable, item};
use crate::tables::check;

/// Refuses entries once it has `room` of them. Clones are the same tier.
#[derive(Clone)]
struct Shelf {
    room: usize,
    entries: Arc<Mutex<HashMap<u64, TierEntry>>>,
}

impl Shelf {
    fn new(room: usize) -> Self {
        Self { room, entries: Arc::default() }
    }

    fn len(&self) -> u64 {
        self.entries.lock().len() as u64
    }

    fn evict_some(&self, rng: &mut fastrand::Rng) {
        self.entries.lock().retain(|_, _| rng.bool());
    }
}

impl MemoryTier for Shelf {
    fn get(&self, hash: u64) -> Option<TierEntry> {
        self.entries.lock().get(&hash).cloned()
    }

    fn insert(&self, hash: u64, entry: TierEntry) {
        let mut entries = self.entries.lock();
        entries.remove(&hash);
        if entries.len() < self.room {
            entries.insert(hash, entry);
        }
    }

    fn remove(&self, hash: u64) {
        self.entries.lock().remove(&hash);
    }
}

fn table(source: &MockTable, shelf: &Shelf) -> TableBuilder<Item> {
    let mut parts = TableParts::new(Arc::new(source.clone()));
    parts.writer = Some(Arc::new(source.clone()));
    let manager = Manager::new(ManagerSettings::default()).unwrap();
    manager.table(|| Ok(parts)).chunk_rows(4).memory_tier(shelf.clone())
}

#[test]
fn a_table_takes_no_row_that_was_given_up_for_an_absent_one() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (&loading, room) in Loading::ALL.iter().flat_map(|it| [(it, 0), (it, 5), (it, 100)]) {
        let (source, shelf) = (MockTable::new(12, |_| Ok(())), Shelf::new(room));
        let table = table(&source, &shelf).loading(loading).build().unwrap();
        for step in 0..40 {
            shelf.evict_some(&mut rng);
            check(&table, &source);
            let id = rng.u32(1..=13);
            match step % 3 {
                0 => drop(table.remove(&id).unwrap()),
                _ => drop(table.upsert(&item(id, step % 2, step)).unwrap()),
            }
        }
    }
}

#[test]
fn an_idle_table_lets_go_of_what_its_tier_gives_up_and_tells_the_listener() {
    let (source, shelf) = (MockTable::new(12, |_| Ok(())), Shelf::new(8));
    let told = Arc::new(AtomicU64::new(0));
    let count = told.clone();
    let listener =
        move |_: &_, cause| _ = count.fetch_add((cause == RemovalCause::Budget).into(), SeqCst);
    let table =
        table(&source, &shelf).loading(Loading::Full).on_eviction(listener).build().unwrap();
    assert_eq!((table.stats().rows_held, table.stats().evictions), (8, 4));
    shelf.entries.lock().clear();
    eventually(|| told.load(SeqCst) == 12);
    assert_eq!(table.stats().rows_held, 0);
}

#[test]
fn a_budget_holds_too_and_its_listener_may_read_the_row_being_loaded() {
    let (source, shelf) = (MockTable::new(12, |_| Ok(())), Shelf::new(100));
    let own = Arc::new(OnceLock::<daytank_manager::TableCache<Item>>::new());
    let (seen, told) = (Arc::downgrade(&own), Arc::new(AtomicU64::new(0)));
    let count = told.clone();
    let listener = move |_: &_, _| {
        if count.fetch_add(1, SeqCst) == 0 {
            assert!(seen.upgrade().unwrap().get().unwrap().get(&4).unwrap().is_some());
        }
    };
    let builder = table(&source, &shelf).loading(Loading::Lazy).max_entries(3);
    let table = own.get_or_init(|| builder.on_eviction(listener).build().unwrap());
    (1..=12).for_each(|id| assert!(table.get(&id).unwrap().is_some()));
    eventually(|| told.load(SeqCst) == table.stats().evictions);
    assert!(told.load(SeqCst) >= 9 && shelf.len() == 3);
}

#[test]
fn objects_that_are_given_up_move_to_the_store() {
    let mut rng = fastrand::Rng::with_seed(1);
    for room in [0, 5, 100] {
        let (shelf, mut truth) = (Shelf::new(room), HashMap::new());
        let builder = ObjectCache::<u32>::builder("set", Arc::new(MemoryStore::new()));
        let cache = builder.memory_tier(shelf.clone()).build().unwrap();
        for round in 0..3 {
            for step in 0..200 {
                let key = rng.u8(..20).to_string();
                match rng.u8(..10) {
                    0 => shelf.evict_some(&mut rng),
                    1 => drop((cache.remove(&key).unwrap(), truth.remove(&key))),
                    2..6 => {
                        cache.put(&key, &(round * 200 + step)).unwrap();
                        truth.insert(key.clone(), round * 200 + step);
                    }
                    _ => {}
                }
                assert_eq!(cache.get(&key).unwrap(), truth.get(&key).copied());
            }
            eventually(|| cache.stats().in_memory == shelf.len());
            assert_eq!(cache.stats().items(), truth.len() as u64);
        }
    }
}
