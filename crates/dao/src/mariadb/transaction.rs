//! Daytank's transactions are XA transactions, committed in one phase.
//!
//! An ordinary one can end without a word: DDL commits it, and after a deadlock has rolled it back,
//! each later statement commits by itself. Inside XA the server refuses both.

use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::connection::{AnsiTransactionManager, SimpleConnection, TransactionManager};
use diesel::mariadb::Mariadb;
use diesel::result::{DatabaseErrorKind, Error as DieselError};
use diesel::{MariadbConnection as Conn, QueryResult};

use crate::sql::{Sql, is_in_transaction, run_script};

/// Time limits are the session's, and the connection may be the application's, so they are put back.
const RESTORE_LIMIT: &str =
    "SET max_statement_time = @daytank_limit, idle_transaction_timeout = @daytank_idle_limit";

pub(super) fn begin(settings: &str, limit: Duration) -> String {
    format!(
        "SET @daytank_limit = @@max_statement_time, @daytank_idle_limit = @@idle_transaction_timeout, \
         max_statement_time = {:.3}; {settings}; {}",
        (limit.as_secs_f64() * 0.9).max(0.001),
        xa("START", ""),
    )
}

pub(super) fn commit(conn: &mut Conn) -> QueryResult<()> {
    if is_nested(conn) {
        return AnsiTransactionManager::commit_transaction(conn);
    }
    let script = format!("{RESTORE_LIMIT}; {}; {}", xa("END", ""), xa("COMMIT", " ONE PHASE"));
    let refusal = |kind, why: &str| DieselError::DatabaseError(kind, Box::new(why.to_owned()));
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

pub(super) fn rollback(conn: &mut Conn) -> QueryResult<()> {
    if is_nested(conn) {
        return AnsiTransactionManager::rollback_transaction(conn);
    }
    // The server refuses this step for a transaction that it has rolled back itself.
    let _ = conn.batch_execute(&format!("{RESTORE_LIMIT}; {}", xa("END", "")));
    match conn.batch_execute(&xa("ROLLBACK", "")) {
        Err(error) if !has_state(&error, &["XA1"]) => return Err(error),
        _ => note_end(conn),
    }
    Ok(())
}

/// Runs outside any transaction, taking turns with the other processes on this database.
pub(super) fn run_ddl(conn: &mut Conn, script: &str) -> Result<()> {
    const LOCK: &str = "concat('daytank ', md5(database()))";
    let turn = Sql::<Mariadb>::new(format!("SELECT get_lock({LOCK}, 25)")).first(conn)?;
    if turn != Some((Some(1_i64),)) {
        let message = "another process has been changing Daytank's tables for 25 s";
        return Err(Error::new(ErrorKind::Timeout, message));
    }
    let outcome = run_script(conn, script);
    let released = Sql::<Mariadb>::new(format!("DO release_lock({LOCK})")).execute(conn);
    outcome.and(released.map(drop))
}

/// An XA statement takes only a literal name, which no two connections may share.
fn xa(verb: &str, tail: &str) -> String {
    format!("EXECUTE IMMEDIATE concat('XA {verb} ''daytank-', connection_id(), '''{tail}')")
}

/// Whether the transaction is a savepoint inside Diesel's test transaction, which alone leaves a
/// connection unbroken.
fn is_nested(conn: &mut Conn) -> bool {
    is_in_transaction::<Mariadb>(conn)
        && !AnsiTransactionManager::is_broken_transaction_manager(conn)
}

/// Tells Diesel, which knows only `COMMIT` and `ROLLBACK`, that the transaction is over.
fn note_end(conn: &mut Conn) {
    *AnsiTransactionManager::transaction_manager_status_mut(conn) = Default::default();
}

fn has_state(error: &DieselError, prefixes: &[&str]) -> bool {
    let DieselError::DatabaseError(_, cause) = error else { return false };
    cause
        .sqlstate()
        .is_some_and(|state| prefixes.iter().any(|start| state.as_str().starts_with(start)))
}
