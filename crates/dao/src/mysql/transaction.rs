//! Daytank's transactions are XA transactions, committed in one phase.
//!
//! An ordinary one can end without a word: DDL commits it, and after a deadlock has rolled it back,
//! each later statement commits by itself. Inside XA the server refuses both.

use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::QueryResult;
use diesel::connection::{AnsiTransactionManager, SimpleConnection, TransactionManager};
use diesel::result::{DatabaseErrorKind, Error as DieselError};

use super::flavor::either;
use super::{Conn, Family};
use crate::sql::{Sql, is_in_transaction, run_script};

/// Begins a transaction under a name of its own, which its session remembers.
pub(super) fn begin(settings: &str, limit: Duration) -> String {
    let (seconds, name) = ((limit.as_secs_f64() * 0.9).max(0.001), fastrand::i64(1..));
    // MySQL can limit only a `SELECT` and the waits for locks, the latter in whole seconds.
    let (millis, whole) = ((seconds * 1000.0) as u32, (seconds as u32).clamp(1, 31_536_000));
    let limits = either(
        &format!(
            "@daytank_limit = @@max_statement_time, @daytank_idle_limit = @@idle_transaction_timeout, \
             max_statement_time = {seconds:.3}"
        ),
        &format!(
            "@daytank_limit = @@max_execution_time, @daytank_idle_limit = @@wait_timeout, \
             @daytank_row_wait = @@innodb_lock_wait_timeout, @daytank_table_wait = @@lock_wait_timeout, \
             max_execution_time = {millis}, innodb_lock_wait_timeout = {whole}, lock_wait_timeout = {whole}"
        ),
    );
    format!("SET @daytank_xa = {name}, {limits}; {settings}; XA START 'daytank-{name}'")
}

/// Time limits are the session's, and the connection may be the application's, so they are put back.
fn restore_limits() -> String {
    let limits = either(
        "max_statement_time = @daytank_limit, idle_transaction_timeout = @daytank_idle_limit",
        "max_execution_time = @daytank_limit, wait_timeout = @daytank_idle_limit, \
         innodb_lock_wait_timeout = @daytank_row_wait, lock_wait_timeout = @daytank_table_wait",
    );
    format!("SET {limits}")
}

pub(super) fn commit<DB: Family>(conn: &mut Conn<DB>) -> QueryResult<()> {
    if is_nested(conn) {
        return AnsiTransactionManager::commit_transaction(conn);
    }
    let (restore, name) = (restore_limits(), name(conn)?);
    let script = format!("{restore}; XA END {name}; XA COMMIT {name} ONE PHASE");
    match conn.batch_execute(&script) {
        Ok(()) => {
            note_end(conn);
            Ok(())
        }
        Err(error) if has_state(&error, &["XAE07", "XA1", "40"]) => Err(refusal(
            DatabaseErrorKind::SerializationFailure,
            "the server rolled the transaction back, as it does after a deadlock",
        )),
        // No other failure tells whether the commit took effect.
        Err(error) => Err(refusal(DatabaseErrorKind::ClosedConnection, &error.to_string())),
    }
}

pub(super) fn rollback<DB: Family>(conn: &mut Conn<DB>) -> QueryResult<()> {
    if is_nested(conn) {
        return AnsiTransactionManager::rollback_transaction(conn);
    }
    let name = name(conn)?;
    // The server refuses this step for a transaction that it has rolled back itself.
    let _ = conn.batch_execute(&format!("{}; XA END {name}", restore_limits()));
    match conn.batch_execute(&format!("XA ROLLBACK {name}")) {
        Err(error) if !has_state(&error, &["XA1"]) => return Err(error),
        _ => note_end(conn),
    }
    Ok(())
}

/// Takes turns with the other processes on this database. One turn may lie within another.
pub(super) fn in_turn<DB: Family, T>(
    conn: &mut Conn<DB>,
    work: impl FnOnce(&mut Conn<DB>) -> Result<T>,
) -> Result<T> {
    const LOCK: &str = "concat('daytank ', md5(database()))";
    let turn = Sql::<DB>::new(format!("SELECT get_lock({LOCK}, 25)")).first(conn)?;
    if turn != Some((Some(1_i64),)) {
        let message = "another process has been changing Daytank's tables for 25 s";
        return Err(Error::new(ErrorKind::Timeout, message));
    }
    let outcome = work(conn);
    let released = run_script(conn, &format!("DO release_lock({LOCK})"));
    outcome.and_then(|value| released.map(|()| value))
}

/// Runs outside any transaction.
pub(super) fn run_ddl<DB: Family>(conn: &mut Conn<DB>, script: &str) -> Result<()> {
    in_turn(conn, |conn| {
        // A script that fails midway leaves its own limit on waiting.
        let outcome =
            run_script(conn, &format!("SET @daytank_ddl_wait = @@lock_wait_timeout; {script}"));
        let restored = run_script(conn, "SET lock_wait_timeout = @daytank_ddl_wait");
        outcome.map_err(with_privilege).and(restored)
    })
}

fn with_privilege(error: Error) -> Error {
    if !error.to_string().contains("log_bin_trust_function_creators") {
        return error;
    }
    let message = "with the binary log on, creating a trigger takes the SUPER privilege as well as \
                   TRIGGER, unless the server has log_bin_trust_function_creators = ON";
    Error::with_cause(ErrorKind::Schema, message, error)
}

/// The open transaction's name. An XA statement takes it only as a literal.
fn name<DB: Family>(conn: &mut Conn<DB>) -> QueryResult<String> {
    let sql = Sql::<DB>::new("SELECT CAST(@daytank_xa AS SIGNED) LIMIT 1");
    match sql.first::<(i64,)>(conn) {
        Ok(found) => Ok(format!("'daytank-{}'", found.unwrap_or_default().0)),
        Err(error) => Err(refusal(DatabaseErrorKind::ClosedConnection, &error.chain().to_string())),
    }
}

fn refusal(kind: DatabaseErrorKind, why: &str) -> DieselError {
    DieselError::DatabaseError(kind, Box::new(why.to_owned()))
}

/// Whether the transaction is a savepoint inside Diesel's test transaction, which alone leaves a
/// connection unbroken.
fn is_nested<DB: Family>(conn: &mut Conn<DB>) -> bool {
    is_in_transaction::<DB>(conn) && !AnsiTransactionManager::is_broken_transaction_manager(conn)
}

/// Tells Diesel, which knows only `COMMIT` and `ROLLBACK`, that the transaction is over.
fn note_end<DB: Family>(conn: &mut Conn<DB>) {
    *AnsiTransactionManager::transaction_manager_status_mut(conn) = Default::default();
}

fn has_state(error: &DieselError, prefixes: &[&str]) -> bool {
    let DieselError::DatabaseError(_, cause) = error else { return false };
    cause
        .sqlstate()
        .is_some_and(|state| prefixes.iter().any(|start| state.as_str().starts_with(start)))
}
