//! Warm restarts.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bigdecimal::BigDecimal;
use daytank::extend::{ObjectChange, ObjectMeta, ObjectSummary, StoreUsage, StoredObject};
use daytank::{
    Cached, Daytank, Loading, Lru, MemoryStore, ObjectStore, Result, TableBuilder, TableCache,
};
use daytank_testkit::{Backend, ChildProcess, Role, TestDatabase, backends, eventually};
use diesel::prelude::*;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::accounts::{Bank, HOUR, Position, each_bank, ids, positions};

/// Enough for several chunks.
const ROWS: i64 = 12_000;

/// A store that notes its set, can hold up preload threads, and calls a hook before each change.
struct Spy {
    store: Arc<dyn ObjectStore>,
    set: Mutex<String>,
    preload_gate: RwLock<()>,
    before_change: Box<dyn Fn() + Send + Sync>,
}

impl Spy {
    fn new() -> Arc<Self> {
        Self::over(Arc::new(MemoryStore::default()), || ())
    }

    fn over(store: Arc<dyn ObjectStore>, hook: impl Fn() + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            store,
            set: Mutex::default(),
            preload_gate: RwLock::default(),
            before_change: Box::new(hook),
        })
    }

    fn names(&self) -> Vec<String> {
        let mut names = Vec::new();
        self.store.scan(&self.set.lock(), &mut |object| names.push(object.key)).unwrap();
        names
    }

    fn edit(&self, suffix: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let name = self.names().into_iter().find(|name| name.ends_with(suffix)).unwrap();
        let set = self.set.lock();
        let mut bytes = self.store.read(&set, &name).unwrap().unwrap().value;
        edit(&mut bytes);
        let change = if bytes.is_empty() {
            ObjectChange::Remove(&name)
        } else {
            ObjectChange::Put(&name, &bytes, ObjectMeta::default())
        };
        self.store.write(&set, &[change]).unwrap();
    }
}

impl ObjectStore for Spy {
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>> {
        if std::thread::current().name().is_some_and(|name| name.starts_with("daytank-load")) {
            drop(self.preload_gate.read());
        }
        *self.set.lock() = set.to_owned();
        self.store.read(set, key)
    }

    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage> {
        for change in changes {
            (self.before_change)();
            self.store.write(set, std::slice::from_ref(change))?;
        }
        Ok(StoreUsage::default())
    }

    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()> {
        self.store.scan(set, visit)
    }

    fn clear(&self, set: &str) -> Result<()> {
        self.store.clear(set)
    }
}

fn builder(bank: &Bank, spy: &Arc<Spy>, loading: Loading) -> TableBuilder<Position> {
    bank.open_by_hand()
        .table()
        .loading(loading)
        .chunk_rows(3000)
        .max_staleness(2 * HOUR)
        .snapshot_store(spy.clone())
}

fn started(builder: TableBuilder<Position>) -> TableCache<Position> {
    let table = builder.build().unwrap();
    assert!(table.wait_loaded(HOUR).unwrap());
    table
}

fn change_three_rows(bank: &Bank) {
    bank.db.execute(
        "UPDATE positions SET account = 'a2', amount = amount + 1 WHERE id = 1; DELETE FROM positions WHERE id IN (2, 0); \
         INSERT INTO positions VALUES (0, 'a2', 0, NULL, 1)",
    );
}

#[test]
fn a_restart_reads_only_the_rows_that_changed() {
    each_bank(ROWS, |bank| {
        let spy = Spy::new();
        drop(started(builder(bank, &spy, Loading::Full)));
        let parts = spy.names().len();
        for loading in [Loading::Full, Loading::Lazy, Loading::KeysFirst, Loading::Background] {
            change_three_rows(bank);
            let table = started(builder(bank, &spy, loading));
            bank.check(&table);
            assert_eq!(
                (table.stats().rows_loaded, table.stats().rows_restored),
                (2, ROWS as u64 - 2)
            );
        }
        assert!(parts > 6 && spy.names().len() == parts, "old snapshots stay: {:?}", spy.names());
    });
}

#[test]
fn reads_and_writes_are_served_before_the_rest_is_decoded() {
    each_bank(ROWS, |bank| {
        let spy = Spy::new();
        drop(started(builder(bank, &spy, Loading::Full)));
        change_three_rows(bank);
        let gate = spy.preload_gate.write();
        let table = builder(bank, &spy, Loading::Background).build().unwrap();
        assert_eq!(table.get(&9000).unwrap().unwrap().amount, 90_000);
        assert!(table.get(&(ROWS + 1)).unwrap().is_none() && table.get(&2).unwrap().is_none());
        assert_eq!((table.stats().rows_restored, table.stats().rows_loaded), (1, 0));
        table.remove(&7).unwrap();
        table.update(&11_003, |row| row.account = "a2".into()).unwrap();
        let expected =
            Vec::from_iter(bank.truth().iter().filter(|row| row.account == "a2").map(|row| row.id));
        assert_eq!(ids(&table.get_by(Position::BY_ACCOUNT, "a2").unwrap()), expected);
        assert!(
            table.stats().rows_loaded == 2 && table.stats().rows_held < 2500,
            "{:?}",
            table.stats()
        );
        drop(gate);
        table.wait_loaded(HOUR).unwrap();
        bank.check(&table);
        // The row that was updated has come once more, through the log.
        assert_eq!(table.stats().rows_loaded, 3);
    });
}

#[test]
fn reads_and_writes_go_on_while_a_snapshot_is_written() {
    each_bank(ROWS, |bank| {
        let (slot, next) =
            (Arc::new(Mutex::new(None::<TableCache<Position>>)), AtomicUsize::new(1));
        let table = slot.clone();
        let spy = Spy::over(Arc::new(MemoryStore::default()), move || {
            let Some(table) = table.lock().clone() else { return };
            let id = next.fetch_add(3001, SeqCst) as i64 % ROWS;
            let work = std::thread::spawn(move || {
                table.update(&id, |row| row.amount = -1).unwrap();
                table.get(&id).unwrap().unwrap().amount
            });
            eventually(|| work.is_finished());
            assert_eq!(work.join().unwrap(), -1);
        });
        let table = started(builder(bank, &spy, Loading::Full));
        *slot.lock() = Some(table.clone());
        table.snapshot().unwrap();
        *slot.lock() = None;
        let next = started(builder(bank, &spy, Loading::Full));
        bank.check(&next);
        let written = bank.db.integer("SELECT count(*) FROM positions WHERE amount = -1") as u64;
        assert!(written > 6 && next.stats().rows_loaded == written, "{:?}", next.stats());
    });
}

#[test]
fn closing_after_a_clear_keeps_the_good_snapshot() {
    each_bank(20, |bank| {
        let spy = Spy::new();
        drop(started(builder(bank, &spy, Loading::Full)));
        started(builder(bank, &spy, Loading::Full)).clear();
        assert_eq!(started(builder(bank, &spy, Loading::Full)).stats().rows_restored, 20);
        assert_eq!(
            started(builder(bank, &spy, Loading::Full).snapshot_version(2)).stats().rows_restored,
            0
        );
    });
}

#[test]
fn a_partly_loaded_table_gets_its_rows_back() {
    each_bank(50, |bank| {
        let spy = Spy::new();
        started(builder(bank, &spy, Loading::Lazy)).get_many(&[1, 2, 3, 4]).unwrap();
        change_three_rows(bank);
        let table = started(builder(bank, &spy, Loading::Lazy));
        assert_eq!(
            (table.stats().rows_held, table.stats().statements_of(daytank::StatementKind::Range)),
            (2, 0)
        );
        bank.check(&table);
    });
}

#[test]
fn a_bounded_table_reloads_its_hottest_rows() {
    each_bank(200, |bank| {
        let spy = Spy::new();
        let bounded = |rows| {
            started(
                builder(bank, &spy, Loading::Background).max_entries(rows).policy(Lru::default()),
            )
        };
        let hot = [190, 3, 77, 120, 45];
        let table = bounded(40);
        (150..160).chain(hot).for_each(|key| drop(table.get(&key)));
        drop(table);
        let table = bounded(5);
        table.get_many(&hot).unwrap();
        assert_eq!((table.stats().hits, table.stats().rows_loaded), (5, 0));
        bank.check(&table);
    });
}

#[test]
fn named_keys_and_index_values_are_loaded_first() {
    each_bank(200, |bank| {
        for loading in [Loading::Lazy, Loading::Background] {
            let table =
                bank.open().table().loading(loading).max_entries(100).preload_first([200, 199]);
            let table =
                started(table.preload_first_by(Position::BY_ACCOUNT_AND_NOTE, ("a3", "third")));
            table.reset_stats();
            table.get_many(&[199, 200]).unwrap();
            assert_eq!(
                table.get_by(Position::BY_ACCOUNT_AND_NOTE, ("a3", "third")).unwrap().len(),
                14
            );
            assert_eq!(table.stats().misses, 0);
            bank.check(&table);
        }
    });
}

#[test]
fn a_damaged_snapshot_is_set_aside() {
    type Damage = fn(&mut Vec<u8>);
    let (flip, cut, lose): (Damage, Damage, Damage) =
        (|bytes| *bytes.last_mut().unwrap() ^= 1, |bytes| bytes.truncate(20), Vec::clear);
    let newer: Damage = |bytes| bytes[16] += 1;
    let cases = [
        ("manifest", flip),
        ("manifest", cut),
        ("manifest", newer),
        ("/r0", flip),
        ("/r0", cut),
        ("/r0", lose),
        ("/i0", flip),
    ];
    each_bank(60, |bank| {
        let spy = Spy::new();
        drop(started(builder(bank, &spy, Loading::Full)));
        for (part, damage) in cases {
            spy.edit(part, damage);
            let gate = spy.preload_gate.write();
            let table = builder(bank, &spy, Loading::Background).build().unwrap();
            assert_eq!(table.get_by(Position::BY_ACCOUNT, "a1").unwrap().len(), 12);
            drop(gate);
            bank.check(&table);
            assert_eq!(table.stats().rows_restored, 0, "{part}");
        }
        spy.edit("/r0", flip);
        assert_eq!(started(builder(bank, &spy, Loading::Full)).stats().rows_loaded, 60);
    });
}

#[test]
fn a_snapshot_from_elsewhere_or_too_long_ago_is_set_aside() {
    mod filtered {
        #[derive(diesel::Queryable, daytank::Cached)]
        #[daytank(filter = super::positions::amount.gt(100))]
        #[diesel(table_name = super::positions)]
        pub(super) struct Position {
            id: i64,
        }
    }
    each_bank(20, |bank| {
        let spy = Spy::new();
        let is_cold = |bank: &Bank| {
            let table = started(builder(bank, &spy, Loading::Full));
            bank.check(&table);
            table.stats().rows_restored == 0
        };
        assert_eq!([is_cold(bank), is_cold(bank)], [true, false]);
        assert!(is_cold(&Bank::on(TestDatabase::new(bank.db.backend()), 10)) && is_cold(bank));

        let other =
            bank.open().table::<filtered::Position>().snapshot_store(spy.clone()).build().unwrap();
        assert_eq!((other.get_all().unwrap().len(), other.stats().rows_restored), (10, 0));
        drop(other);
        assert!(is_cold(bank));

        change_three_rows(bank);
        bank.db.execute("DELETE FROM __daytank_changes_v1");
        assert!(is_cold(bank));
    });
}

#[test]
fn snapshots_go_to_a_file_on_demand_and_periodically() {
    each_bank(20, |bank| {
        bank.open_by_hand();
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("snapshots.db");
        let table = || {
            bank.builder()
                .snapshot_file(&file)
                .open()
                .unwrap()
                .table::<Position>()
                .loading(Loading::Full)
        };
        std::fs::write(&file, [7; 4096]).unwrap();
        let first = table().snapshots().build().unwrap();
        assert!(first.snapshot().is_err() && table().build().unwrap().snapshot().is_err());
        std::fs::remove_file(&file).unwrap();
        assert_eq!(first.snapshot().unwrap(), 20);
        assert_eq!(table().snapshots().build().unwrap().stats().rows_restored, 20);

        let spy = Spy::new();
        let _timed = table()
            .snapshot_store(spy.clone())
            .snapshot_every(Duration::from_millis(5))
            .build()
            .unwrap();
        eventually(|| spy.names().contains(&"manifest".to_owned()));
    });
}

#[test]
fn a_kill_at_any_point_of_a_snapshot_leaves_a_good_one() {
    if let Some(role) = Role::current() {
        let (url, file) = role.argument().split_once('\t').unwrap();
        let left = AtomicUsize::new(role.name().parse().unwrap());
        let spy = Spy::over(daytank::sqlite_store(file).unwrap(), move || {
            if left.fetch_sub(1, SeqCst) == 0 {
                Role::current().unwrap().say("now");
                loop {
                    std::thread::park();
                }
            }
        });
        let table = Daytank::open(url)
            .unwrap()
            .table::<Position>()
            .loading(Loading::Full)
            .snapshot_store(spy)
            .build()
            .unwrap();
        loop {
            table.update(&5, |row| row.amount += 1).unwrap();
            table.snapshot().unwrap();
        }
    }
    each_bank(ROWS / 2, |bank| {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("snapshots.db");
        let spy = Spy::over(daytank::sqlite_store(&file).unwrap(), || ());
        drop(started(builder(bank, &spy, Loading::Full)));
        let (parts, mut random) = (spy.names().len(), fastrand::Rng::with_seed(5));
        // Just before the manifest is replaced, just after, and anywhere.
        for point in [
            parts - 1,
            parts,
            random.usize(..parts),
            random.usize(parts..2 * parts),
            random.usize(..4 * parts),
        ] {
            let mut child = ChildProcess::spawn(
                &point.to_string(),
                &format!("{}\t{}", bank.db.url(), file.display()),
            );
            assert_eq!(child.hear(), "now");
            child.kill();
            change_three_rows(bank);
            let table = started(builder(bank, &spy, Loading::Background));
            bank.check(&table);
            assert!(table.stats().rows_loaded <= 3, "at {point}: {:?}", table.stats());
        }
        assert_eq!(spy.names().len(), parts);
    });
}

#[test]
fn json_decimals_and_skipped_fields_survive() {
    diesel::table! {
        orders (id) { id -> Integer, price -> Numeric, extra -> Nullable<Json>, note -> Nullable<Text>, at -> Timestamp, state -> Text }
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum State {
        Held {
            #[serde(default, skip_serializing_if = "String::is_empty")]
            by: String,
            days: u8,
        },
    }
    impl From<String> for State {
        fn from(by: String) -> Self {
            Self::Held { by, days: 3 }
        }
    }
    #[derive(Debug, PartialEq, Queryable, Cached, Serialize)]
    struct Order {
        id: i32,
        price: BigDecimal,
        extra: Option<serde_json::Value>,
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        #[serde(skip)]
        at: chrono::NaiveDateTime,
        #[diesel(deserialize_as = String)]
        state: State,
    }
    for backend in backends() {
        let db = TestDatabase::new(backend);
        let json = if backend == Backend::Sqlite { "TEXT" } else { "JSON" };
        // A snapshot keeps the value of a zero and not its scale, which MariaDB always gives.
        let zero = if backend.is_mysql_like() { 5 } else { 0 };
        let (price, at) = if backend.is_mysql_like() {
            ("NUMERIC(20, 3)", "DATETIME(3)")
        } else {
            ("NUMERIC", "TIMESTAMP")
        };
        db.execute(&format!(
            r#"CREATE TABLE orders (id INT PRIMARY KEY, price {price}, extra {json}, note TEXT, at {at}, state TEXT);
            INSERT INTO orders VALUES (1, 12345678.10, '{{"a": [1, -2, 0.5, "é", null], "b": {{}}}}', 'n', '1969-02-03 04:05:06.789', 'ann'),
            (2, -0.001, 'null', NULL, '2026-01-01 00:00:00', ''), (3, {zero}, NULL, '', '2026-01-01 00:00:00', '')"#
        ));
        let (cache, store) = (Daytank::open(db.url()).unwrap(), Spy::new());
        cache.install_triggers::<Order>().unwrap();
        let start = || cache.table::<Order>().snapshot_store(store.clone()).build().unwrap();
        let before = start().get_all().unwrap();
        let table = start();
        assert_eq!(format!("{:?}", table.get_all().unwrap()), format!("{before:?}"));
        assert_eq!(
            (table.stats().rows_restored, &before[1].extra),
            (3, &Some(serde_json::Value::Null))
        );
    }
}
