//! Plain SQL on any backend.

use std::fmt;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::sql_types::{Nullable, Text};

#[cfg(any(feature = "mariadb", feature = "mysql"))]
const STANDARD: &str = "SET sql_mode = concat(@@sql_mode, ',PIPES_AS_CONCAT,ANSI_QUOTES'), \
    /*M! max_recursive_iterations */ /*!80000 cte_max_recursion_depth */ = 100000000";

/// One connection, for statements that belong together, such as an open transaction.
pub struct TestConnection(Inner);

enum Inner {
    Sqlite(SqliteConnection),
    #[cfg(feature = "postgres")]
    Postgres(PgConnection),
    #[cfg(feature = "mariadb")]
    Mariadb(diesel::MariadbConnection),
    #[cfg(feature = "mysql")]
    Mysql(diesel::MysqlConnection),
}

impl TestConnection {
    /// Connects to a server's URL, or a SQLite path. So that one text of SQL serves them all,
    /// SQLite enforces foreign keys and waits for locks, and MySQL and MariaDB read `||`
    /// and double quotes as the standard does.
    #[track_caller]
    pub fn open(url: &str) -> Self {
        expect_success(Self::try_open(url), url)
    }

    /// Connects to a database that may be away.
    pub fn try_open(url: &str) -> ConnectionResult<Self> {
        let (inner, settings) = match url.split_once("://").map(|(scheme, _)| scheme) {
            #[cfg(feature = "postgres")]
            Some("postgres") => return Ok(Self(Inner::Postgres(Connection::establish(url)?))),
            #[cfg(feature = "mariadb")]
            Some("mariadb") => (Inner::Mariadb(Connection::establish(url)?), STANDARD.to_owned()),
            #[cfg(feature = "mysql")]
            Some("mysql") => (Inner::Mysql(Connection::establish(url)?), STANDARD.to_owned()),
            None | Some("sqlite" | "file") => (
                Inner::Sqlite(Connection::establish(url)?),
                format!(
                    "PRAGMA busy_timeout = {}; PRAGMA foreign_keys = ON; PRAGMA synchronous = OFF",
                    crate::DEADLINE.as_millis()
                ),
            ),
            Some(scheme) => panic!("cannot connect to {url}: built without the `{scheme}` feature"),
        };
        let mut connection = Self(inner);
        connection.try_execute(&settings).map_err(ConnectionError::CouldntSetupConfiguration)?;
        Ok(connection)
    }

    /// Runs statements separated by semicolons.
    #[track_caller]
    pub fn execute(&mut self, sql: &str) {
        expect_success(self.try_execute(sql), sql);
    }

    /// Runs statements that may fail.
    pub fn try_execute(&mut self, sql: &str) -> QueryResult<()> {
        match &mut self.0 {
            Inner::Sqlite(connection) => connection.batch_execute(sql),
            #[cfg(feature = "postgres")]
            Inner::Postgres(connection) => connection.batch_execute(sql),
            #[cfg(feature = "mariadb")]
            Inner::Mariadb(connection) => connection.batch_execute(sql),
            #[cfg(feature = "mysql")]
            Inner::Mysql(connection) => connection.batch_execute(sql),
        }
    }

    /// The values of a one-column `SELECT`, cast to text, with `None` for NULL.
    #[track_caller]
    pub fn values(&mut self, select: &str) -> Vec<Option<String>> {
        // The cast spares callers from naming the column's SQL type, which differs by backend.
        let query = diesel::dsl::sql::<Nullable<Text>>(&format!(
            "WITH answer(value) AS ({select}) SELECT CAST(value AS TEXT) FROM answer"
        ));
        let values = match &mut self.0 {
            Inner::Sqlite(connection) => query.load(connection),
            #[cfg(feature = "postgres")]
            Inner::Postgres(connection) => query.load(connection),
            // MariaDB drops the order of a subquery that has no limit, and its driver converts.
            #[cfg(feature = "mariadb")]
            Inner::Mariadb(connection) => {
                diesel::dsl::sql::<Nullable<Text>>(select).load(connection)
            }
            #[cfg(feature = "mysql")]
            Inner::Mysql(connection) => diesel::dsl::sql::<Nullable<Text>>(select).load(connection),
        };
        expect_success(values, select)
    }

    /// The values of a one-column `SELECT` that gives no NULL, cast to text.
    #[track_caller]
    pub fn texts(&mut self, select: &str) -> Vec<String> {
        let texts: Option<_> = self.values(select).into_iter().collect();
        expect_success(texts.ok_or("it gave NULL"), select)
    }

    /// The values of a `SELECT` of one integer column.
    #[track_caller]
    pub fn integers(&mut self, select: &str) -> Vec<i64> {
        expect_success(self.texts(select).iter().map(|text| text.parse()).collect(), select)
    }

    /// The only value of a `SELECT`, cast to text.
    #[track_caller]
    pub fn text(&mut self, select: &str) -> String {
        let texts = <[String; 1]>::try_from(self.texts(select));
        let [text] = expect_success(texts.map_err(|all| format!("{} rows", all.len())), select);
        text
    }

    /// The only value of a `SELECT` of an integer.
    #[track_caller]
    pub fn integer(&mut self, select: &str) -> i64 {
        expect_success(self.text(select).parse(), select)
    }
}

impl fmt::Debug for TestConnection {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("TestConnection").finish_non_exhaustive()
    }
}

#[track_caller]
fn expect_success<T>(result: Result<T, impl fmt::Display>, attempt: &str) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("`{attempt:.500}` failed: {error}"),
    }
}
