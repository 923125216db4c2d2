//! What differs between databases in connecting and in transactions.

use std::time::Duration;

use daytank_model::Result;
use diesel::QueryResult;
use diesel::connection::{AnsiTransactionManager, TransactionManager};

use crate::dialect::Dialect;

/// The settings that Daytank's statements run under on a connection that others use too, whatever
/// those left on it: the schema that names refer to, the role, and all that changes an answer.
#[derive(Clone, Debug, PartialEq)]
pub enum Baseline {
    /// A script that gives a session these settings.
    Session(String),
    /// A script that gives them to the transaction that it runs in. Behind a pooler, a session lasts
    /// no longer than that.
    Transaction(String),
}

/// A database's connections.
pub trait Driver: Dialect {
    /// Whether it is a library in this process, which cannot fall silent and has one writer.
    const EMBEDDED: bool;
    /// Starts a transaction that will write.
    const BEGIN_WRITE: &'static str;
    /// Starts a transaction that only reads.
    const BEGIN_READ: &'static str;
    /// Starts one whose reads all show the moment of the first.
    const BEGIN_FROZEN: &'static str;

    /// Connects, and gets the connection ready for use.
    fn connect(url: &str, timeout: Duration) -> Result<Self::Connection>;

    /// Gets a connection from an application's pool of `size` ready for use.
    fn adopt(_conn: &mut Self::Connection, _size: u32, _timeout: Duration) -> Result<()> {
        Ok(())
    }

    /// The settings that an application's connection has now.
    fn baseline(conn: &mut Self::Connection) -> Result<Baseline>;

    /// Refuses an application's connection whose settings would not do as the baseline.
    fn check_baseline(_conn: &mut Self::Connection) -> Result<()> {
        Ok(())
    }

    /// The settings to hold a connection from [`Driver::connect`] to, if it leads to a pooler.
    fn baseline_behind_pooler(
        _conn: &mut Self::Connection,
        _url: &str,
    ) -> Result<Option<Baseline>> {
        Ok(None)
    }

    /// A script that gives one of Daytank's own connections the settings that it has now.
    fn settings_script(conn: &mut Self::Connection) -> Result<String> {
        Self::baseline(conn)
            .map(|(Baseline::Session(script) | Baseline::Transaction(script))| script)
    }

    /// Whether a connection refuses writes for as long as it lasts, whatever the database does.
    fn is_read_only(conn: &mut Self::Connection) -> Result<bool>;

    /// Starts a transaction. The server itself puts `limit` on each of its statements.
    fn begin_script(begin: &str, _baseline: Option<&str>, _limit: Duration) -> String {
        begin.to_owned()
    }

    /// Commits a transaction that [`Driver::begin_script`] began.
    fn commit(conn: &mut Self::Connection) -> QueryResult<()> {
        AnsiTransactionManager::commit_transaction(conn)
    }

    /// Rolls such a transaction back.
    fn rollback(conn: &mut Self::Connection) -> QueryResult<()> {
        AnsiTransactionManager::rollback_transaction(conn)
    }

    /// Gets a connection ready for the user's own statements. [`Dialect::recover`] follows.
    fn lend(_conn: &mut Self::Connection) {}

    /// Runs a script that creates Daytank's own tables or triggers, safely against other processes
    /// that do the same. The caller has begun a transaction, where one can hold DDL.
    fn run_ddl(conn: &mut Self::Connection, script: &str) -> Result<()>;

    /// Lets no other process's [`Driver::run_ddl`] come between what `work` finds and what it runs.
    fn in_turn<T>(
        conn: &mut Self::Connection,
        work: impl FnOnce(&mut Self::Connection) -> Result<T>,
    ) -> Result<T> {
        // The turn lasts as long as the transaction.
        Self::run_ddl(conn, "SELECT 1").and_then(|()| work(conn))
    }

    /// Fails if tables that `script` creates would stop the database's replication.
    fn check_new_tables(_conn: &mut Self::Connection, _script: &str) -> Result<()> {
        Ok(())
    }
}
