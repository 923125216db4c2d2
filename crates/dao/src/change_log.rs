//! The change log, as far as it is the same on every database.
//!
//! Triggers add the changed keys to `__daytank_changes_v1` in the writer's own transaction.
//! `__daytank_log_v1` has one row, with the retention and the state of pruning.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{ChangeFeed, Error, ErrorKind, FeedStatus, Result, Subscription};

use crate::connection::{Link, change_schema};
use crate::dialect::Dialect;
use crate::errors::schema_error;
use crate::sql::Sql;
use crate::table::facts::TableFacts;

pub(crate) const CHANGES: &str = "__daytank_changes_v1";
pub(crate) const LOG: &str = "__daytank_log_v1";
/// Starts the name of every trigger that writes to [`CHANGES`].
pub(crate) const TRIGGER_PREFIX: &str = "__daytank_v1_";
pub(crate) const DEFAULT_RETENTION_MS: i64 = 3_600_000;
/// How many log rows one transaction deletes, so that pruning never holds up writers for long.
pub(crate) const PRUNE_BATCH: usize = 10_000;

/// A poll that takes longer than this has most likely lost its connection.
const POLL_TIMEOUT: Duration = Duration::from_secs(5);

/// The two halves of a migration that starts and stops logging one table's changes.
#[derive(Clone, Debug)]
pub struct TriggerSql {
    pub(crate) up: String,
    pub(crate) down: String,
}

/// A table, and the columns that its triggers log. With no columns, any of its triggers will do.
#[derive(Clone, Debug)]
pub struct Topic {
    pub(crate) table: String,
    pub(crate) key: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct ChangeLog<DB: Dialect> {
    pub(crate) link: Arc<Link<DB>>,
    main: Arc<Link<DB>>,
}

impl TriggerSql {
    /// Creates the change log if it is missing, and the table's triggers. It can be run again.
    pub fn up(&self) -> &str {
        &self.up
    }

    /// Drops the table's triggers. The log stays, since other tables may write to it.
    pub fn down(&self) -> &str {
        &self.down
    }
}

impl Topic {
    /// No name can hold a NUL, so that separates them.
    pub(crate) fn parse(text: &str) -> Self {
        let mut names = text.split('\0').map(str::to_owned);
        Self { table: names.next().unwrap_or_default(), key: names.collect() }
    }

    /// Names this topic's triggers, and its rows in the log.
    pub(crate) fn watch(&self) -> String {
        format!("{TRIGGER_PREFIX}{:016x}", xxhash_rust::xxh3::xxh3_64(self.to_string().as_bytes()))
    }

    /// What the name of a trigger that serves this topic starts with.
    pub(crate) fn trigger_prefix(&self) -> String {
        if self.key.is_empty() { TRIGGER_PREFIX.to_owned() } else { self.watch() }
    }

    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    pub(crate) fn watchable<DB: Dialect>(&self, conn: &mut DB::Connection) -> Result<TableFacts> {
        let facts = TableFacts::read::<DB>(conn, &self.table)?;
        if !facts.watchable {
            let table = &self.table;
            return Err(schema_error(format!("{table} cannot be watched: it is no plain table")));
        }
        Ok(facts)
    }

    pub(crate) fn unwatched(&self) -> FeedStatus {
        FeedStatus::Broken(self.lacks_triggers())
    }

    pub(crate) fn lacks_triggers(&self) -> Error {
        let call = if self.key.is_empty() { "_on(name)" } else { "::<Model>()" };
        schema_error(format!(
            "the change triggers of {} are missing, disabled or out of date: call \
             Daytank::install_triggers{call}, or run the up SQL of Daytank::trigger_sql{call} in a \
             migration",
            self.table
        ))
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.table)?;
        self.key.iter().try_for_each(|column| write!(f, "\0{column}"))
    }
}

impl<DB: Dialect> ChangeLog<DB> {
    pub(crate) fn new(main: &Arc<Link<DB>>) -> Self {
        Self { link: main.aside(POLL_TIMEOUT), main: main.clone() }
    }
}

impl<DB: Dialect> ChangeFeed for ChangeLog<DB> {
    fn poll(&self, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>> {
        let subscriptions = subscriptions.to_vec();
        self.link.read(move |conn| match DB::poll(conn, &subscriptions) {
            Err(error) if error.kind() == ErrorKind::Persistence && !has_log::<DB>(conn)? => {
                Ok(subscriptions.iter().map(|each| Topic::parse(&each.topic).unwatched()).collect())
            }
            outcome => outcome,
        })
    }

    fn maintain(&self) -> Result<Duration> {
        let (more, retention) = self.main.read(|conn| {
            let retention =
                Sql::<DB>::new(format!("SELECT retention_ms FROM {LOG}")).first(conn)?;
            Ok((DB::prune(conn)?, retention.map_or(DEFAULT_RETENTION_MS, |(millis,)| millis)))
        })?;
        let pause = if more { 10 } else { (retention / 4).clamp(10, 30_000) };
        Ok(Duration::from_millis(pause as u64))
    }
}

fn has_log<DB: Dialect>(conn: &mut DB::Connection) -> Result<bool> {
    Ok(DB::has_table(conn, CHANGES)? && DB::has_table(conn, LOG)?)
}

pub(crate) fn trigger_sql<DB: Dialect>(link: &Arc<Link<DB>>, topic: Topic) -> Result<TriggerSql> {
    link.read(move |conn| DB::trigger_sql(conn, &topic))
}

pub(crate) fn run<DB: Dialect>(link: &Arc<Link<DB>>, script: String) -> Result<()> {
    change_schema(link, move |conn| DB::run_ddl(conn, &script))
}

pub(crate) fn table_topic<DB: Dialect>(link: &Arc<Link<DB>>, name: &str) -> Result<String> {
    let whole = DB::quote(name);
    let in_schema = name.split_once('.').map(|(a, b)| format!("{}.{}", DB::quote(a), DB::quote(b)));
    link.read(move |conn| match (DB::describe(conn, &whole)?, &in_schema) {
        (Some(facts), _) => Ok(facts.identity),
        (None, other) => {
            Ok(TableFacts::read::<DB>(conn, other.as_ref().unwrap_or(&whole))?.identity)
        }
    })
}

pub(crate) fn set_retention<DB: Dialect>(link: &Arc<Link<DB>>, retention: Duration) -> Result<()> {
    let millis = retention.as_millis().min(1 << 50) as i64;
    if millis == 0 {
        return Err(Error::new(ErrorKind::Configuration, "log retention must be at least 1 ms"));
    }
    link.read(move |conn| {
        if !has_log::<DB>(conn)? {
            return Err(schema_error("there is no change log yet: install triggers first".into()));
        }
        Sql::<DB>::new(format!("UPDATE {LOG} SET retention_ms = ")).bind(millis).execute(conn)?;
        Ok(())
    })
}
