//! What each database does in its own way to keep and read the log.

use daytank_model::{Cursor, FeedStatus, Result};

use super::topic::Topic;
use crate::catalog::{Catalog, ColumnFacts, TableFacts};
use crate::dialect::Dialect;
use crate::sql::Sql;

pub(crate) const CHANGES: &str = "__daytank_changes_v1";
pub(crate) const LOG: &str = "__daytank_log_v1";
pub(crate) const DEFAULT_RETENTION_MS: i64 = 3_600_000;
/// How many log rows one transaction deletes, so that pruning never holds up writers for long.
pub(crate) const PRUNE_BATCH: usize = 10_000;
/// How much of an indexed value is logged. Equal values start alike, which is all that a reader needs.
pub(crate) const VALUE_CHARS: usize = 64;

/// Reading a database's log.
pub(crate) trait LogDialect: Catalog {
    /// What one poll found in the catalog, and the next need not look up again.
    type Memory: Default + Send + 'static;

    /// Whether a poll can run inside a frozen transaction, and then covers just what that shows.
    const POLLS_WHEN_FROZEN: bool = true;

    /// Reads from a table in a frozen transaction. It fails rather than wait for a migration, or
    /// give what one has left of the moment.
    fn read_frozen<T>(
        conn: &mut Self::Connection,
        _table: &str,
        read: impl FnOnce(&mut Self::Connection) -> Result<T>,
    ) -> Result<T> {
        read(conn)
    }

    /// Whether a table is still the one that a poll outside the frozen transaction found.
    fn is_as_polled(_conn: &mut Self::Connection, _table: &str, _cursor: &Cursor) -> Result<bool> {
        Ok(true)
    }

    /// See [`daytank_model::ChangeFeed::poll`].
    fn poll(
        conn: &mut Self::Connection,
        memory: &mut Self::Memory,
        subscriptions: &[(Topic, Option<Cursor>)],
    ) -> Result<Vec<FeedStatus>>;

    /// Selects up to `limit` distinct keys that changed between two cursors, with a row of NULLs
    /// among them if the log has lost part of that span.
    fn changed_keys(key: &[ColumnFacts], span: (&Cursor, &Cursor), limit: i64)
    -> Option<Sql<Self>>;

    /// Does the part of a connection's first poll that is the same for every topic.
    fn prepare(_conn: &mut Self::Connection) -> Result<Self::Memory> {
        Ok(Self::Memory::default())
    }

    /// Deletes a batch of log rows that are past their retention, and says whether more are left.
    fn prune(conn: &mut Self::Connection) -> Result<bool>;
}

/// Putting triggers on a database's tables, and taking them off.
pub(crate) trait TriggerDialect: LogDialect {
    /// How the triggers of a table that can have them compare with the plan.
    fn condition(conn: &mut Self::Connection, plan: &Plan, table: &TableFacts)
    -> Result<Condition>;

    /// The SQL that starts and stops logging that table's changes.
    fn trigger_sql(
        conn: &mut Self::Connection,
        plan: &Plan,
        table: &TableFacts,
    ) -> Result<TriggerSql>;

    /// The SQL that puts its triggers right, whatever is wrong with them.
    fn repair_sql(conn: &mut Self::Connection, plan: &Plan, table: &TableFacts) -> Result<String> {
        Ok(Self::trigger_sql(conn, plan, table)?.up)
    }

    /// The SQL that drops every trigger, function and table of Daytank's.
    fn uninstall_sql(conn: &mut Self::Connection) -> Result<String>;
}

/// The triggers that one model, or one table without a model, asks for.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(crate) topic: Topic,
    /// The table's quoted name as the user gave it, which a migration resolves when it runs.
    pub(crate) written: String,
    /// The columns outside the key whose old and new values are logged.
    pub(crate) values: Vec<String>,
}

/// How a table's triggers compare with a [`Plan`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    /// There is nothing to do.
    Current,
    /// Every change is logged, but more slowly or in less detail than it could be.
    Outdated,
    /// Some changes go unlogged.
    Faulty,
}

/// The two halves of a migration that starts and stops logging one table's changes.
#[derive(Clone, Debug)]
pub struct TriggerSql {
    pub(crate) up: String,
    pub(crate) down: String,
}

impl Plan {
    /// The columns to log values of: the plan's, and those that are logged for another model already.
    pub(crate) fn values_with<DB: Dialect>(
        &self,
        logged: &[String],
        table: &TableFacts,
    ) -> Vec<String> {
        let columns = self.values.iter().chain(logged).flat_map(|name| table.column::<DB>(name));
        // A trigger does not always see a computed value, or fire when one changes.
        let stored = columns.filter(|column| !column.generated).map(|column| column.name.clone());
        let mut names: Vec<_> = stored.filter(|name| !self.topic.key.contains(name)).collect();
        names.sort();
        names.dedup();
        names
    }

    pub(crate) fn sql<DB: TriggerDialect>(&self, conn: &mut DB::Connection) -> Result<TriggerSql> {
        let table = TableFacts::read::<DB>(conn, &self.topic.table)?;
        if table.unwatchable.is_none() {
            return DB::trigger_sql(conn, self, &table);
        }
        let nothing = "-- This takes no triggers. What is read from it is kept for max_staleness.\n\
                       SELECT 1;\n";
        Ok(TriggerSql { up: nothing.to_owned(), down: nothing.to_owned() })
    }
}

impl TriggerSql {
    /// Creates the change log and the table's triggers, or brings them up to date. It can be run again.
    pub fn up(&self) -> &str {
        &self.up
    }

    /// Drops the table's triggers. The log stays, since other tables may write to it.
    pub fn down(&self) -> &str {
        &self.down
    }
}
