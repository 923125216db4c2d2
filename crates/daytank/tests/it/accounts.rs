//! The table that most tests work on.

use std::sync::Arc;
use std::time::Duration;

use daytank::{Cached, Clock, Daytank, DaytankBuilder, Loading, TableCache};
use daytank_testkit::{Backend, TestDatabase, backends};
use diesel::prelude::*;

diesel::table! {
    positions (id) {
        id -> BigInt,
        account -> Text,
        amount -> BigInt,
        note -> Nullable<Text>,
        version -> BigInt,
    }
}

#[derive(Clone, Debug, PartialEq, Queryable, Cached, serde::Serialize, serde::Deserialize)]
#[daytank(index(account, note))]
pub(crate) struct Position {
    pub(crate) id: i64,
    #[daytank(index)]
    pub(crate) account: String,
    pub(crate) amount: i64,
    #[daytank(index)]
    pub(crate) note: Option<String>,
    #[daytank(version)]
    pub(crate) version: i64,
}

pub(crate) const CREATE: &str = "CREATE TABLE positions (id BIGINT PRIMARY KEY, \
    account TEXT NOT NULL, amount BIGINT NOT NULL, note TEXT, version BIGINT NOT NULL DEFAULT 1);";

pub(crate) const SERVERS: &[Backend] = &[Backend::Postgres, Backend::Mariadb, Backend::Mysql];

pub(crate) const HOUR: Duration = Duration::from_secs(3600);

/// A database whose `positions` has the ids `1..=rows`, in five accounts.
pub(crate) struct Bank {
    pub(crate) db: TestDatabase,
    pub(crate) clock: Clock,
}

pub(crate) fn position(id: i64, account: &str, amount: i64) -> Position {
    Position { id, account: account.to_owned(), amount, note: None, version: 1 }
}

pub(crate) fn ids<'a>(rows: impl IntoIterator<Item = &'a Arc<Position>>) -> Vec<i64> {
    rows.into_iter().map(|row| row.id).collect()
}

/// Runs a test on a fresh bank for each backend.
pub(crate) fn each_bank(rows: i64, test: impl Fn(&Bank)) {
    each_bank_of(Backend::ALL, rows, test);
}

/// The same for a test that has something to say of only these backends.
pub(crate) fn each_bank_of(wanted: &[Backend], rows: i64, test: impl Fn(&Bank)) {
    for backend in backends().into_iter().filter(|backend| wanted.contains(backend)) {
        println!("on {backend:?}");
        test(&Bank::on(TestDatabase::new(backend), rows));
    }
}

/// Runs a test for each backend and strategy, with the same rows at each start.
pub(crate) fn each_loading(rows: i64, test: impl Fn(&Bank, Loading)) {
    each_bank(0, |bank| {
        for &loading in Loading::ALL {
            println!("with {loading:?}");
            bank.refill(rows);
            test(bank, loading);
        }
    });
}

impl Bank {
    pub(crate) fn on(db: TestDatabase, rows: i64) -> Self {
        // Opening a new SQLite file through the cache gives it a write-ahead log.
        Daytank::open(db.url()).unwrap();
        db.execute(CREATE);
        let bank = Self { db, clock: Clock::mock() };
        bank.refill(rows);
        bank
    }

    pub(crate) fn refill(&self, rows: i64) {
        self.db.execute(&format!(
            "DELETE FROM positions; \
             INSERT INTO positions \
             WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows}) \
             SELECT i, 'a' || (i % 5), i * 10, \
             CASE WHEN i % 3 = 0 THEN 'third' END, 1 FROM n WHERE i <= {rows}"
        ));
    }

    pub(crate) fn is_sqlite(&self) -> bool {
        self.db.backend() == Backend::Sqlite
    }

    pub(crate) fn builder(&self) -> DaytankBuilder {
        Daytank::builder().url(self.db.url()).clock(self.clock.clone())
    }

    pub(crate) fn open(&self) -> Daytank {
        self.builder().open().unwrap()
    }

    /// A cache with triggers installed, which polls only when it is told to `sync`.
    pub(crate) fn open_by_hand(&self) -> Daytank {
        let cache = self.builder().poll_interval(HOUR).open().unwrap();
        cache.install_triggers::<Position>().unwrap();
        cache
    }

    pub(crate) fn table(&self, loading: Loading) -> TableCache<Position> {
        self.open().table().loading(loading).chunk_rows(7).build().unwrap()
    }

    /// Every row, by plain SQL.
    pub(crate) fn truth(&self) -> Vec<Position> {
        let rows = self.db.texts(
            "SELECT id || '|' || account || '|' || amount || '|' || coalesce(note, '-') || '|' \
             || version FROM positions",
        );
        let parse = |text: &String| {
            let [id, account, amount, note, version] = text.split('|').collect::<Vec<_>>()[..]
            else {
                panic!("{text}")
            };
            let note = (note != "-").then(|| note.to_owned());
            let row = position(id.parse().unwrap(), account, amount.parse().unwrap());
            Position { note, version: version.parse().unwrap(), ..row }
        };
        let mut rows: Vec<_> = rows.iter().map(parse).collect();
        rows.sort_by_key(|row| row.id);
        rows
    }

    /// Asserts that every kind of read gives what SQL does.
    #[track_caller]
    pub(crate) fn check(&self, table: &TableCache<Position>) {
        let truth = self.truth();
        let copies =
            |rows: &[Arc<Position>]| rows.iter().map(|row| (**row).clone()).collect::<Vec<_>>();
        let only = |keep: &dyn Fn(&Position) -> bool| {
            truth.iter().filter(|row| keep(row)).cloned().collect::<Vec<_>>()
        };
        let mut accounts: Vec<_> = truth.iter().map(|row| row.account.as_str()).collect();
        accounts.extend(["a0", "a1", "nobody"]);
        accounts.sort();
        accounts.dedup();
        for account in accounts {
            let rows = table.get_by(Position::BY_ACCOUNT, account).unwrap();
            assert_eq!(copies(&rows), only(&|row| row.account == account), "account {account}");
        }
        assert_eq!(
            copies(&table.get_by(Position::BY_NOTE, None).unwrap()),
            only(&|row| row.note.is_none())
        );
        let keys: Vec<_> =
            (0..=truth.len() as i64 + 3).chain(truth.iter().map(|row| row.id)).collect();
        for (key, row) in keys.iter().zip(table.get_many(&keys).unwrap()) {
            let expected = truth.binary_search_by_key(key, |row| row.id).ok().map(|at| &truth[at]);
            assert_eq!(row.as_deref(), expected, "key {key}");
        }
        assert_eq!(copies(&table.get_all().unwrap()), truth);
    }
}

/// A watched table of a cache from [`Bank::open_by_hand`], fully started.
pub(crate) fn watched(cache: &Daytank, loading: Loading) -> TableCache<Position> {
    let table =
        cache.table().loading(loading).chunk_rows(7).max_staleness(2 * HOUR).build().unwrap();
    assert!(table.wait_loaded(HOUR).unwrap());
    table
}
