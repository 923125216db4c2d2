use std::time::{Duration, Instant};

use daytank_model::{Error, ErrorKind, Result};
use diesel::sqlite::Sqlite;
use diesel::{Connection, SqliteConnection as Conn};

use crate::connection::{Baseline, Driver};
use crate::errors::without_password;
use crate::sql::{Sql, is_in_transaction, run_script};

const IN_MEMORY: &str = "SELECT file = '' FROM pragma_database_list WHERE name = 'main'";

impl Driver for Sqlite {
    const EMBEDDED: bool = true;
    // A deferred transaction that reads first cannot wait for the write lock later.
    const BEGIN_WRITE: &'static str = "BEGIN IMMEDIATE";
    const BEGIN_READ: &'static str = "BEGIN";
    const BEGIN_FROZEN: &'static str = "BEGIN";

    fn connect(url: &str, timeout: Duration) -> Result<Conn> {
        let mut conn = Conn::establish(url).map_err(|cause| {
            let message = without_password(&format!("cannot open {url:?}: {cause}"), url);
            Error::new(ErrorKind::Unavailable, message)
        })?;
        Self::adopt(&mut conn, u32::MAX, timeout)?;
        if integer(&mut conn, "PRAGMA page_count")? == 0 {
            use_write_ahead_log(&mut conn, timeout)?;
        }
        Ok(conn)
    }

    fn adopt(conn: &mut Conn, pool_size: u32, timeout: Duration) -> Result<()> {
        if integer(conn, "PRAGMA busy_timeout")? == 0 {
            let millis = timeout.as_millis().min(i32::MAX as u128);
            run_script(conn, &format!("PRAGMA busy_timeout = {millis}"))?;
        }
        check_version(conn)?;
        if pool_size > 1 && integer(conn, IN_MEMORY)? == 1 {
            return Err(Error::new(
                ErrorKind::Configuration,
                "an in-memory or temporary SQLite database cannot be pooled, since each connection \
             would get an empty one of its own: use a file, or your own pool of one connection",
            ));
        }
        Ok(())
    }

    fn baseline(conn: &mut Conn) -> Result<Baseline> {
        // Diesel does not know of a transaction that plain SQL began, and its writes are not committed.
        if !is_in_transaction::<Self>(conn) {
            run_script(conn, "BEGIN; COMMIT").map_err(|cause| {
                Error::with_cause(
                    ErrorKind::Unavailable,
                    "a connection was left in a transaction",
                    cause,
                )
            })?;
        }
        let sql = Sql::<Self>::new("SELECT lower('A') NOT LIKE upper('a')");
        let minds_case = sql.first(conn)?.map_or(0, |(flag,): (i64,)| flag);
        Ok(Baseline::Session(format!("PRAGMA case_sensitive_like = {minds_case}")))
    }

    /// A connection to a file that could not be written stays read-only. One to memory must be kept.
    fn is_read_only(conn: &mut Conn) -> Result<bool> {
        let outcome = run_script(conn, "BEGIN IMMEDIATE; ROLLBACK");
        Ok(outcome.is_err_and(|error| crate::errors::is_read_only(&error))
            && integer(conn, IN_MEMORY)? == 0)
    }

    fn run_ddl(conn: &mut Conn, script: &str) -> Result<()> {
        run_script(conn, script)
    }
}

/// Lets readers and the writer of a new database work side by side. An existing database keeps the
/// journal mode that its owner chose.
fn use_write_ahead_log(conn: &mut Conn, timeout: Duration) -> Result<()> {
    let started = Instant::now();
    loop {
        // This switch does not wait for a lock by itself when another process is making it too.
        match run_script(conn, "PRAGMA journal_mode = WAL") {
            Err(error) if error.to_string().contains("locked") && started.elapsed() < timeout => {
                std::thread::sleep(Duration::from_millis(2));
            }
            outcome => return outcome,
        }
    }
}

/// The system's SQLite may be older than `pragma_table_list`.
fn check_version(conn: &mut Conn) -> Result<()> {
    let sql = Sql::<Sqlite>::new("SELECT sqlite_version()").unprepared();
    let (version,): (String,) = sql.first(conn)?.unwrap_or_default();
    if version.split('.').map(|part| part.parse().unwrap_or(0)).lt([3, 37]) {
        let message =
            format!("SQLite is {version}, and Daytank needs 3.37: turn on its `sqlite` feature");
        return Err(Error::new(ErrorKind::Configuration, message));
    }
    Ok(())
}

fn integer(conn: &mut Conn, query: &str) -> Result<i64> {
    Ok(Sql::<Sqlite>::new(query).unprepared().first(conn)?.map_or(0, |(value,)| value))
}
