//! The table under torture, and the trail that tells what was really committed to it.
//!
//! Triggers that owe nothing to Daytank copy each state of a row to the trail, in the writer's
//! transaction. They run under the row's lock, so the trail has each row's states in commit order.

use std::cell::Cell;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use daytank::Cached;
use daytank_testkit::Backend;
use diesel::prelude::*;
use diesel::sql_types::BigInt;
use serde::{Deserialize, Serialize};

use crate::connection::{AnyConnection, with_diesel};

/// Few keys, so that operations collide.
pub(super) const KEYS: i64 = 64;
pub(super) const BRANCHES: i64 = 6;
/// The stamp of the trail's entry for a removal.
pub(super) const GONE: i64 = 0;
/// The stamp of the rows that are there from the start.
pub(super) const OPENING: i64 = 1;

/// Every row carries this, so that a proxy can tell which of a client's requests hold a write.
const MARK: i64 = 0x1111_1111_1111_1111;
/// [`MARK`] as the wire format encodes it.
pub(super) const MARK_ON_THE_WIRE: [u8; 8] = [0x22; 8];

/// The columns other than the mark, which the database fills in.
pub(super) const COLUMNS: &str = "id, branch, stamp, previous, version";
const REST: &str = "branch BIGINT NOT NULL, stamp BIGINT NOT NULL, previous BIGINT NOT NULL, \
                    version BIGINT NOT NULL";

/// How often a thread that decodes rows may be held up, in milliseconds.
pub(super) static SLOW_ROW_PERIOD: AtomicU64 = AtomicU64::new(20);

diesel::table! {
    accounts (id) {
        id -> BigInt,
        branch -> BigInt,
        stamp -> BigInt,
        previous -> BigInt,
        version -> BigInt,
        mark -> BigInt,
    }
}

#[derive(Clone, Copy, PartialEq, Cached, Deserialize, Serialize)]
#[serde(from = "Fields", into = "Fields")]
pub(super) struct Account {
    pub(super) id: i64,
    #[daytank(index)]
    pub(super) branch: i64,
    /// Names the write that made this state. No two writes share a stamp.
    pub(super) stamp: i64,
    /// The stamp of the state that the write was based on.
    pub(super) previous: i64,
    #[daytank(version)]
    pub(super) version: i64,
    pub(super) mark: i64,
}

type Fields = (i64, i64, i64, i64, i64);
type Values = (i64, i64, i64, i64, i64, i64);
type Columns = (BigInt, BigInt, BigInt, BigInt, BigInt, BigInt);

/// Whether plain SQL inserts and removes this key, or else the caches do. Everybody updates every
/// key, but versions are only promised not to repeat where a cache did the removing.
pub(super) fn belongs_to_sql(key: i64) -> bool {
    key % 4 == 0
}

pub(super) fn create(connection: &mut AnyConnection) -> Result<()> {
    let backend = connection.backend();
    let counter = match backend {
        Backend::Sqlite => "INTEGER PRIMARY KEY",
        Backend::Postgres => "BIGSERIAL PRIMARY KEY",
        _ => "BIGINT AUTO_INCREMENT PRIMARY KEY",
    };
    if backend == Backend::Sqlite {
        connection.execute("PRAGMA journal_mode = WAL")?;
    }
    create_accounts(connection)?;
    connection.execute(&format!(
        "CREATE TABLE replicas (id BIGINT NOT NULL PRIMARY KEY, {REST});
         CREATE TABLE trail (step {counter}, id BIGINT NOT NULL, {REST})"
    ))?;
    create_triggers(connection)?;
    let row = |id| format!("({id}, {}, {OPENING}, {GONE}, 0)", id % BRANCHES);
    let rows: Vec<_> = (0..KEYS).filter(|id| id % 7 != 0).map(row).collect();
    connection.execute(&format!("INSERT INTO accounts ({COLUMNS}) VALUES {}", rows.join(", ")))
}

/// Drops the accounts and makes them again, with the trail's triggers but not Daytank's. It leaves
/// its transaction open, and needs SQLite or PostgreSQL.
pub(super) fn begin_rebuilding(connection: &mut AnyConnection) -> Result<()> {
    let is_sqlite = connection.backend() == Backend::Sqlite;
    connection.execute(if is_sqlite { "BEGIN IMMEDIATE" } else { "BEGIN; LOCK TABLE accounts" })?;
    connection.execute("CREATE TABLE copied AS SELECT * FROM accounts; DROP TABLE accounts")?;
    create_accounts(connection)?;
    connection.execute("INSERT INTO accounts SELECT * FROM copied; DROP TABLE copied")?;
    create_triggers(connection)
}

fn create_accounts(connection: &mut AnyConnection) -> Result<()> {
    connection.execute(&format!(
        "CREATE TABLE accounts (id BIGINT NOT NULL PRIMARY KEY, {REST},
             mark BIGINT NOT NULL DEFAULT {MARK})"
    ))
}

fn create_triggers(connection: &mut AnyConnection) -> Result<()> {
    let backend = connection.backend();
    let stored = "NEW.id, NEW.branch, NEW.stamp, NEW.previous, NEW.version";
    let removed = format!("OLD.id, OLD.branch, {GONE}, OLD.stamp, OLD.version");
    let insert = format!("INSERT INTO replicas ({COLUMNS}) VALUES ({stored})");
    let update = "UPDATE replicas SET branch = NEW.branch, stamp = NEW.stamp, \
                  previous = NEW.previous, version = NEW.version WHERE id = NEW.id";
    let delete = "DELETE FROM replicas WHERE id = OLD.id";
    for (event, values, replicate) in
        [("insert", stored, &*insert), ("update", stored, update), ("delete", &removed, delete)]
    {
        let copy = format!("INSERT INTO trail ({COLUMNS}) VALUES ({values}); {replicate};");
        let trigger =
            format!("CREATE TRIGGER trail_{event} AFTER {event} ON accounts FOR EACH ROW");
        connection.execute(&match backend {
            Backend::Postgres => format!(
                "CREATE OR REPLACE FUNCTION trail_{event}() RETURNS trigger LANGUAGE plpgsql
                 AS 'BEGIN {copy} RETURN NULL; END'; {trigger} EXECUTE FUNCTION trail_{event}()"
            ),
            _ => format!("{trigger} BEGIN {copy} END"),
        })?;
    }
    Ok(())
}

/// Every state that was committed.
pub(super) fn trail(connection: &mut AnyConnection) -> Result<Vec<Account>> {
    select(connection, "trail ORDER BY step")
}

/// Fails unless the trail ends at the table, since every verdict rests on the trail.
pub(super) fn check_trail(connection: &mut AnyConnection, trail: &[Account]) -> Result<()> {
    let last = |key| trail.iter().rfind(|row| row.id == key).filter(|row| row.stamp != GONE);
    let table = select(connection, "accounts ORDER BY id")?;
    ensure!((0..KEYS).filter_map(last).eq(&table), "the trail does not end at the table's rows");
    ensure!(select(connection, "replicas ORDER BY id")? == table, "the two tables differ");
    Ok(())
}

fn select(connection: &mut AnyConnection, source: &str) -> Result<Vec<Account>> {
    let query = diesel::dsl::sql::<(BigInt, BigInt, BigInt, BigInt, BigInt)>(&format!(
        "SELECT {COLUMNS} FROM {source}"
    ));
    let rows: Vec<Fields> = with_diesel!(connection, |connection| query.load(connection))?;
    Ok(rows.into_iter().map(Account::from).collect())
}

impl Account {
    /// A row to insert.
    pub(super) const fn new(id: i64, branch: i64, stamp: i64) -> Self {
        Self { id, branch, stamp, previous: GONE, version: 0, mark: MARK }
    }

    /// Makes this the row that the write `stamp` stores in its place.
    pub(super) fn restamp(&mut self, stamp: i64, branch: Option<i64>) {
        (self.previous, self.stamp) = (self.stamp, stamp);
        self.branch = branch.unwrap_or(self.branch);
    }
}

/// Now and then a row is slow to decode. That widens the gap between a query and its fill, where a
/// write would otherwise seldom fall.
impl<DB: diesel::backend::Backend> Queryable<Columns, DB> for Account
where
    Values: diesel::deserialize::FromStaticSqlRow<Columns, DB>,
{
    type Row = Values;

    fn build(
        (id, branch, stamp, previous, version, mark): Values,
    ) -> diesel::deserialize::Result<Self> {
        thread_local!(static LAST_CHANCE: Cell<Option<Instant>> = const { Cell::new(None) });
        let period = Duration::from_millis(SLOW_ROW_PERIOD.load(Ordering::Relaxed));
        if LAST_CHANCE.get().is_none_or(|last| last.elapsed() > period) {
            if fastrand::u8(..4) == 0 {
                std::thread::sleep(Duration::from_millis(fastrand::u64(..120)));
            }
            LAST_CHANCE.set(Some(Instant::now()));
        }
        Ok(Self { id, branch, stamp, previous, version, mark })
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, branch, stamp, previous, version, .. } = self;
        write!(f, "(key {id}, branch {branch}, stamp {stamp} after {previous}, version {version})")
    }
}

impl From<Fields> for Account {
    fn from((id, branch, stamp, previous, version): Fields) -> Self {
        Self { previous, version, ..Self::new(id, branch, stamp) }
    }
}

impl From<Account> for Fields {
    fn from(row: Account) -> Self {
        (row.id, row.branch, row.stamp, row.previous, row.version)
    }
}
