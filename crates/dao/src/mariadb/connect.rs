use std::sync::LazyLock;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::mariadb::Mariadb;
use diesel::{Connection, ConnectionError, MariadbConnection as Conn};

use crate::connection::Watchdog;
use crate::errors::without_password;
use crate::sql::Sql;

/// How many attempts to connect may be stuck on silent peers, each holding a thread.
const MOST_STUCK: usize = 256;

/// Diesel gives the driver no time limit for connecting, so that too runs on a helper thread.
pub(super) fn connect(url: &str, timeout: Duration) -> Result<Conn> {
    static WATCHDOG: LazyLock<Watchdog> = LazyLock::new(Watchdog::default);
    let failed =
        |cause| Error::with_cause(ErrorKind::Unavailable, "cannot connect to MariaDB", cause);
    if !WATCHDOG.may_add_more(MOST_STUCK) {
        return Err(failed("earlier attempts are still unanswered".to_owned()));
    }
    check_options(url)?;
    let url = url.to_owned();
    let attempt = move || {
        let mut conn = Conn::establish(&url).map_err(|cause| match cause {
            ConnectionError::InvalidConnectionUrl(_) => Error::new(
                ErrorKind::Configuration,
                "a MariaDB URL looks like mariadb://user:password@host:port/database?ssl_mode=required, \
                 with special characters percent-encoded",
            ),
            cause => failed(without_password(&cause.to_string(), &url)),
        })?;
        Sql::<Mariadb>::new("SET autocommit = 1, default_storage_engine = InnoDB")
            .unprepared()
            .execute(&mut conn)?;
        let isolation =
            Sql::<Mariadb>::new("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED");
        isolation.unprepared().execute(&mut conn)?;
        check(&mut conn).map(|()| conn)
    };
    WATCHDOG.run(timeout, attempt).map_err(|silence| failed(silence.to_string()))?
}

/// Diesel passes over any other option, even one that asks for TLS.
fn check_options(url: &str) -> Result<()> {
    let known = ["ssl_mode", "ssl_ca", "ssl_cert", "ssl_key", "unix_socket", "local_infile"];
    // The options follow the database's name. An earlier `?` is in a password, not to be shown.
    let path = url.splitn(4, '/').nth(3).unwrap_or_default();
    let query = path.split_once('?').unwrap_or_default().1;
    let mut names = query.split('&').filter_map(|pair| Some(pair.split_once('=')?.0));
    names.find(|name| !known.contains(name)).map_or(Ok(()), |name| {
        let message = format!("a MariaDB URL has no option `{name}`, only {}", known.join(", "));
        Err(Error::new(ErrorKind::Configuration, message))
    })
}

/// Refuses a connection on which a lone statement would not read exactly what is committed.
pub(super) fn check(conn: &mut Conn) -> Result<()> {
    let sql = Sql::<Mariadb>::new(
        "SELECT version() LIKE '%MariaDB%', database() IS NOT NULL, @@autocommit, \
         /*M! @@tx_isolation <> 'READ-UNCOMMITTED' AND */ 1",
    );
    let problem = match sql.unprepared().first::<(i64, i64, i64, i64)>(conn)? {
        Some((0, ..)) => "the server is not MariaDB, and MySQL is not supported",
        Some((_, 0, ..)) => "the MariaDB URL must name a database: mariadb://host/name",
        Some((_, _, 0, _)) => "the pool's connections must have autocommit on",
        Some((.., 0)) => "the pool's connections must not be READ UNCOMMITTED",
        _ => return Ok(()),
    };
    Err(Error::new(ErrorKind::Configuration, problem))
}
