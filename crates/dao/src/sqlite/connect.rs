use std::time::{Duration, Instant};

use daytank_model::{Error, ErrorKind, Result};
use diesel::sqlite::Sqlite;
use diesel::{Connection, SqliteConnection as Conn};

use crate::errors::without_password;
use crate::sql::{Sql, run_script};

pub(super) fn connect(url: &str, timeout: Duration) -> Result<Conn> {
    let mut conn = Conn::establish(url).map_err(|cause| {
        let message = without_password(&format!("cannot open {url:?}: {cause}"), url);
        Error::new(ErrorKind::Unavailable, message)
    })?;
    adopt(&mut conn, u32::MAX, timeout)?;
    if integer(&mut conn, "PRAGMA page_count")? == 0 {
        use_write_ahead_log(&mut conn, timeout)?;
    }
    Ok(conn)
}

pub(super) fn adopt(conn: &mut Conn, pool_size: u32, timeout: Duration) -> Result<()> {
    if integer(conn, "PRAGMA busy_timeout")? == 0 {
        let millis = timeout.as_millis().min(i32::MAX as u128);
        run_script(conn, &format!("PRAGMA busy_timeout = {millis}"))?;
    }
    let in_memory = "SELECT file = '' FROM pragma_database_list WHERE name = 'main'";
    if pool_size > 1 && integer(conn, in_memory)? == 1 {
        return Err(Error::new(
            ErrorKind::Configuration,
            "an in-memory or temporary SQLite database cannot be pooled, since each connection \
             would get an empty one of its own: use a file, or your own pool of one connection",
        ));
    }
    Ok(())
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

fn integer(conn: &mut Conn, query: &str) -> Result<i64> {
    Ok(Sql::<Sqlite>::new(query).unprepared().first(conn)?.map_or(0, |(value,)| value))
}
