//! Plain Diesel on whichever database a URL names.

use std::fmt;

use anyhow::{Context, Result};
use daytank_testkit::Backend;
use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::sql_types::{BigInt, Text};

/// A connection. Diesel's `MultiConnection` would slow down the plain load that is compared with.
pub enum AnyConnection {
    /// To a SQLite file.
    Sqlite(SqliteConnection),
    /// To PostgreSQL.
    #[cfg(feature = "postgres")]
    Postgres(PgConnection),
    /// To MariaDB.
    #[cfg(feature = "mariadb")]
    Mariadb(diesel::MariadbConnection),
    /// To MySQL.
    #[cfg(feature = "mysql")]
    Mysql(MysqlConnection),
}

/// Evaluates `$body` with `$connection` bound to the Diesel connection inside an [`AnyConnection`].
macro_rules! with_diesel {
    ($any:expr, |$connection:ident| $body:expr) => {
        match $any {
            $crate::connection::AnyConnection::Sqlite($connection) => $body,
            #[cfg(feature = "postgres")]
            $crate::connection::AnyConnection::Postgres($connection) => $body,
            #[cfg(feature = "mariadb")]
            $crate::connection::AnyConnection::Mariadb($connection) => $body,
            #[cfg(feature = "mysql")]
            $crate::connection::AnyConnection::Mysql($connection) => $body,
        }
    };
}
pub(crate) use with_diesel;

impl AnyConnection {
    /// Connects to a PostgreSQL, MySQL or MariaDB URL, or a SQLite path.
    pub fn open(url: &str) -> Result<Self> {
        match url.split_once("://").map(|(scheme, _)| scheme) {
            #[cfg(feature = "postgres")]
            Some("postgres" | "postgresql") => {
                Ok(Self::Postgres(Connection::establish(url).context("connecting to PostgreSQL")?))
            }
            #[cfg(feature = "mariadb")]
            Some("mariadb") => {
                Self::Mariadb(Connection::establish(url).context("connecting to MariaDB")?)
                    .with_standard_sql("max_recursive_iterations")
            }
            #[cfg(feature = "mysql")]
            Some("mysql") => {
                Self::Mysql(Connection::establish(url).context("connecting to MySQL")?)
                    .with_standard_sql("cte_max_recursion_depth")
            }
            None | Some("sqlite" | "file") => {
                let opened = Connection::establish(url).with_context(|| format!("opening {url}"));
                let mut connection = Self::Sqlite(opened?);
                connection.execute("PRAGMA busy_timeout = 10000")?;
                Ok(connection)
            }
            Some(scheme) => anyhow::bail!("this build cannot connect to {scheme}:// URLs"),
        }
    }

    /// Makes the SQL that SQLite and PostgreSQL take mean the same here.
    #[cfg(any(feature = "mariadb", feature = "mysql"))]
    fn with_standard_sql(mut self, recursion_limit: &str) -> Result<Self> {
        self.execute(&format!(
            "SET sql_mode = concat(@@sql_mode, ',PIPES_AS_CONCAT'), {recursion_limit} = 100000000"
        ))?;
        Ok(self)
    }

    /// The kind of database.
    pub fn backend(&self) -> Backend {
        match self {
            Self::Sqlite(_) => Backend::Sqlite,
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => Backend::Postgres,
            #[cfg(feature = "mariadb")]
            Self::Mariadb(_) => Backend::Mariadb,
            #[cfg(feature = "mysql")]
            Self::Mysql(_) => Backend::Mysql,
        }
    }

    /// Runs statements separated by semicolons.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        Ok(with_diesel!(self, |connection| connection.batch_execute(sql))?)
    }

    /// Runs one statement, and returns how many rows it changed.
    pub fn change(&mut self, sql: &str) -> Result<usize> {
        Ok(with_diesel!(self, |connection| diesel::sql_query(sql).execute(connection))?)
    }

    /// The answer to a `SELECT` of one 64-bit integer.
    pub fn integer(&mut self, select: &str) -> Result<i64> {
        let query = diesel::dsl::sql::<BigInt>(select);
        Ok(with_diesel!(self, |connection| query.get_result(connection))?)
    }

    /// The database's version number.
    pub fn version(&mut self) -> Result<String> {
        let function = if self.backend() == Backend::Sqlite { "sqlite_version" } else { "version" };
        let query = diesel::dsl::sql::<Text>(&format!("SELECT {function}()"));
        let text: String = with_diesel!(self, |connection| query.get_result(connection))?;
        let number = text.split(' ').find(|word| word.starts_with(char::is_numeric));
        Ok(number.unwrap_or(&text).to_owned())
    }

    /// Runs `work` in a transaction.
    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.execute("BEGIN")?;
        let result = work(self);
        let ended = self.execute(if result.is_ok() { "COMMIT" } else { "ROLLBACK" });
        result.and_then(|value| ended.map(|()| value))
    }
}

impl fmt::Debug for AnyConnection {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("AnyConnection").field(&self.backend()).finish()
    }
}
