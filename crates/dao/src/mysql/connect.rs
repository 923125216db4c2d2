use std::sync::LazyLock;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::connection::CacheSize;
use diesel::{Connection, ConnectionError, ConnectionResult, QueryResult};

use super::flavor::{check_server, either};
use super::names::quote;
use super::transaction;
use super::{Conn, Family};
use crate::connection::{Baseline, Driver, Watchdog};
use crate::errors::without_password;
use crate::sql::{Sql, is_in_transaction};

/// How many attempts to connect may be stuck on silent peers, each holding a thread.
const MOST_STUCK: usize = 256;

/// The session's variables that can change an answer, and whether each is text.
const VARIABLES: [(&str, bool); 12] = [
    ("character_set_client", true),
    ("collation_connection", true),
    ("character_set_results", true),
    ("time_zone", true),
    ("sql_mode", true),
    ("lc_time_names", true),
    ("autocommit", false),
    ("foreign_key_checks", false),
    ("default_week_format", false),
    ("sql_select_limit", false),
    ("group_concat_max_len", false),
    ("div_precision_increment", false),
];
const MARIADB_VARIABLES: [(&str, bool); 2] =
    [("tx_isolation", true), ("system_versioning_asof", true)];
const MYSQL_VARIABLES: [(&str, bool); 1] = [("transaction_isolation", true)];

impl<DB: Family> Driver for DB {
    const EMBEDDED: bool = false;
    // Under the default, REPEATABLE READ, a conflict would read back the row as it used to be.
    const BEGIN_WRITE: &'static str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED";
    const BEGIN_READ: &'static str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY";
    const BEGIN_FROZEN: &'static str = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY";

    fn connect(url: &str, timeout: Duration) -> Result<Conn<DB>> {
        connect(url, timeout)
    }

    /// The answer is in bytes and has a limit, so that the very settings cannot spoil it. A statement
    /// that was kept would name the database that it was prepared in.
    fn baseline(conn: &mut Conn<DB>) -> Result<Baseline> {
        let setting = |(name, is_text): (&str, bool)| match is_text {
            true => format!(
                "'{name} = ', IF(@@{name} <=> 'DEFAULT', 'DEFAULT', quote(CONVERT(@@{name} USING utf8mb4)))"
            ),
            false => format!("'{name} = ', @@{name}"),
        };
        let list = |variables: &[(&str, bool)]| {
            Vec::from_iter(variables.iter().copied().map(setting)).join(", ', ', ")
        };
        let sql = Sql::<DB>::new(format!(
            "SELECT {}, CAST(current_role() AS BINARY), CAST(database() AS BINARY), \
             CAST(CONVERT(concat({}, ', ', {}, ', timestamp = ', \
               IF(abs(timestampdiff(SECOND, now(), sysdate())) > 1, @@timestamp, 'DEFAULT')) USING utf8mb4) AS BINARY) LIMIT 1",
            either("@@in_transaction", "CAST(NULL AS SIGNED)"),
            list(&VARIABLES),
            either(&list(&MARIADB_VARIABLES), &list(&MYSQL_VARIABLES)),
        ));
        let (is_open, role, database, settings): (
            Option<i64>,
            Option<String>,
            Option<String>,
            String,
        ) = sql.unprepared().first(conn)?.unwrap_or_default();
        if !is_in_transaction::<Self>(conn)
            && is_open.map_or_else(|| is_open_on_mysql(conn), |flag| Ok(flag == 1))?
        {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "a connection was left in a transaction",
            ));
        }
        // MariaDB gives one bare name, and MySQL a list that is quoted already.
        let role =
            role.map_or("NONE".to_owned(), |it| if is_open.is_some() { quote(&it) } else { it });
        let database = database.map(|name| format!("USE {}; ", quote(&name))).unwrap_or_default();
        Ok(Baseline::Session(format!(
            "SET NAMES utf8mb4; SET ROLE {role}; {database}SET {settings}"
        )))
    }

    fn check_baseline(conn: &mut Conn<DB>) -> Result<()> {
        check(conn)
    }

    /// A connection to a replica stays there when the name that it was made by moves on.
    fn is_read_only(conn: &mut Conn<DB>) -> Result<bool> {
        let session = either("@@tx_read_only", "@@transaction_read_only");
        let sql =
            format!("SELECT {session} OR CAST(@@read_only AS CHAR) NOT IN ('0', 'OFF') LIMIT 1");
        let sql = Sql::<DB>::new(sql);
        Ok(sql.unprepared().first(conn)? == Some((1_i64,)))
    }

    fn begin_script(begin: &str, _baseline: Option<&str>, limit: Duration) -> String {
        transaction::begin(begin, limit)
    }

    fn commit(conn: &mut Conn<DB>) -> QueryResult<()> {
        transaction::commit(conn)
    }

    fn rollback(conn: &mut Conn<DB>) -> QueryResult<()> {
        transaction::rollback(conn)
    }

    fn lend(conn: &mut Conn<DB>) {
        conn.set_prepared_statement_cache_size(CacheSize::Disabled);
    }

    fn run_ddl(conn: &mut Conn<DB>, script: &str) -> Result<()> {
        transaction::run_ddl(conn, script)
    }

    fn in_turn<T>(conn: &mut Conn<DB>, work: impl FnOnce(&mut Conn<DB>) -> Result<T>) -> Result<T> {
        transaction::in_turn(conn, work)
    }
}

/// Diesel gives the driver no time limit for connecting, so that too runs on a helper thread.
fn connect<DB: Family>(url: &str, timeout: Duration) -> Result<Conn<DB>> {
    static WATCHDOG: LazyLock<Watchdog> = LazyLock::new(Watchdog::default);
    let (product, scheme) = (DB::PRODUCT, DB::PRODUCT.to_lowercase());
    let failed = move |cause| {
        Error::with_cause(ErrorKind::Unavailable, format!("cannot connect to {product}"), cause)
    };
    if !WATCHDOG.may_add_more(MOST_STUCK) {
        return Err(failed("earlier attempts are still unanswered".to_owned()));
    }
    check_options(product, url)?;
    let url = url.to_owned();
    let attempt = move || {
        let mut conn = establish::<DB>(&url).map_err(|cause| match cause {
            ConnectionError::InvalidConnectionUrl(_) => Error::new(
                ErrorKind::Configuration,
                format!(
                    "a {product} URL looks like {scheme}://user:password@host:port/database?ssl_mode=required, \
                     with special characters percent-encoded"
                ),
            ),
            cause => failed(without_password(&cause.to_string(), &url)),
        })?;
        Sql::<DB>::new("SET autocommit = 1, default_storage_engine = InnoDB")
            .unprepared()
            .execute(&mut conn)?;
        let isolation = Sql::<DB>::new("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED");
        isolation.unprepared().execute(&mut conn)?;
        check(&mut conn).map(|()| conn)
    };
    let outcome = WATCHDOG.run(timeout, attempt);
    WATCHDOG.dismiss_idle();
    outcome.map_err(|silence| failed(silence.to_string()))?
}

/// Under `preferred`, libmariadb logs in to MySQL as if it had TLS even where the server has none.
fn establish<DB: Family>(url: &str) -> ConnectionResult<Conn<DB>> {
    const PREFERRED: &str = "ssl_mode=preferred";
    match (Conn::<DB>::establish(url), url.rsplit_once(PREFERRED)) {
        (Err(refusal), Some((head, tail))) if refusal.to_string().contains("Access denied") => {
            Conn::<DB>::establish(&format!("{head}ssl_mode=disabled{tail}")).map_err(|_| refusal)
        }
        (outcome, _) => outcome,
    }
}

/// Diesel passes over any other option, even one that asks for TLS.
fn check_options(product: &str, url: &str) -> Result<()> {
    let known = ["ssl_mode", "ssl_ca", "ssl_cert", "ssl_key", "unix_socket", "local_infile"];
    // The options follow the database's name. An earlier `?` is in a password, not to be shown.
    let path = url.splitn(4, '/').nth(3).unwrap_or_default();
    let query = path.split_once('?').unwrap_or_default().1;
    let mut names = query.split('&').filter_map(|pair| Some(pair.split_once('=')?.0));
    names.find(|name| !known.contains(name)).map_or(Ok(()), |name| {
        let message = format!("a {product} URL has no option `{name}`, only {}", known.join(", "));
        Err(Error::new(ErrorKind::Configuration, message))
    })
}

/// Refuses a connection on which a lone statement would not read exactly what is committed.
fn check<DB: Family>(conn: &mut Conn<DB>) -> Result<()> {
    check_server(conn)?;
    let isolation = either("@@tx_isolation", "@@transaction_isolation");
    let sql = Sql::<DB>::new(format!(
        "SELECT database() IS NOT NULL, @@autocommit, {isolation} <> 'READ-UNCOMMITTED'"
    ));
    let problem = match sql.unprepared().first::<(i64, i64, i64)>(conn)? {
        Some((0, ..)) => "the URL must name a database, after the host and a slash",
        Some((_, 0, _)) => "the pool's connections must have autocommit on",
        Some((.., 0)) => "the pool's connections must not be READ UNCOMMITTED",
        _ => return Ok(()),
    };
    Err(Error::new(ErrorKind::Configuration, problem))
}

/// MySQL has no variable for this. It refuses this statement, which changes nothing, in a transaction.
fn is_open_on_mysql<DB: Family>(conn: &mut Conn<DB>) -> Result<bool> {
    match Sql::<DB>::new("SET @@transaction_read_only = @@transaction_read_only").execute(conn) {
        Err(error) if error.kind() == ErrorKind::Persistence => Ok(true),
        outcome => outcome.map(|_| false),
    }
}
