use std::sync::Arc;
use std::time::Duration;

use daytank_model::{ChangeFeed, Error, ErrorKind, Result, SourceTransaction};
use diesel::connection::AnsiTransactionManager;
use diesel::r2d2::{ConnectionManager, Pool, R2D2Connection};

use crate::change_log::{self, ChangeLog, Topic, TriggerSql};
use crate::connection::{ConnectionSettings, Link, Transaction};
use crate::dialect::Dialect;
use crate::table::{Cached, TableAccess, TableSource};

/// A pooled connection to SQLite, PostgreSQL or MariaDB. Clones share the pool.
#[derive(Clone, Debug)]
pub struct Database {
    pub(crate) backend: Backend,
}

/// A Diesel connection type that Daytank can work on.
pub trait PoolConnection:
    R2D2Connection<TransactionManager = AnsiTransactionManager> + Sized + 'static
{
    #[doc(hidden)]
    type Dialect: Dialect<Connection = Self>;

    #[doc(hidden)]
    fn database(link: Arc<Link<Self::Dialect>>) -> Database;
}

#[derive(Clone, Debug)]
pub(crate) enum Backend {
    #[cfg(feature = "sqlite")]
    Sqlite(Links<diesel::sqlite::Sqlite>),
    #[cfg(feature = "postgres")]
    Postgres(Links<diesel::pg::Pg>),
    #[cfg(feature = "mariadb")]
    Mariadb(Links<diesel::mariadb::Mariadb>),
}

#[derive(Clone, Debug)]
pub(crate) struct Links<DB: Dialect> {
    pub(crate) main: Arc<Link<DB>>,
    pub(crate) log: Arc<ChangeLog<DB>>,
}

/// Evaluates `$body` with `$links` bound to the database's [`Links`], whichever backend it is.
macro_rules! on_backend {
    ($database:expr, $links:ident => $body:expr) => {
        match $database.backend {
            #[cfg(feature = "sqlite")]
            $crate::database::Backend::Sqlite(ref $links) => $body,
            #[cfg(feature = "postgres")]
            $crate::database::Backend::Postgres(ref $links) => $body,
            #[cfg(feature = "mariadb")]
            $crate::database::Backend::Mariadb(ref $links) => $body,
        }
    };
}

pub(crate) use on_backend;

impl Database {
    /// Opens a `postgres://`, `postgresql://` or `mariadb://` URL, or else an SQLite path or URL.
    pub fn open(url: &str, settings: ConnectionSettings) -> Result<Self> {
        match url.split_once("://").map(|(scheme, _)| scheme) {
            Some("postgres" | "postgresql") => Self::postgres(url, settings),
            Some("mariadb") => Self::mariadb(url, settings),
            // Taken for a path, this would put the password in a file's name.
            None if is_libpq_pairs(url) => Err(Error::new(
                ErrorKind::Configuration,
                "libpq's key=value pairs are no URL: write postgres://, or call Daytank::postgres",
            )),
            None | Some("sqlite" | "file") => Self::sqlite(url, settings),
            Some(_) => Err(Error::new(
                ErrorKind::Configuration,
                "the database URL must start with postgres://, mariadb:// or sqlite://, or be a \
                 file's path",
            )),
        }
    }

    /// Opens an SQLite file, creating it if it is missing.
    pub fn sqlite(path: &str, settings: ConnectionSettings) -> Result<Self> {
        #[cfg(feature = "sqlite")]
        return Link::open(path, settings).map(diesel::SqliteConnection::database);
        #[cfg(not(feature = "sqlite"))]
        left_out("sqlite", path, settings)
    }

    /// Connects to PostgreSQL, by URL or by libpq's `key=value` pairs.
    pub fn postgres(url: &str, settings: ConnectionSettings) -> Result<Self> {
        #[cfg(feature = "postgres")]
        return Link::open(url, settings).map(diesel::PgConnection::database);
        #[cfg(not(feature = "postgres"))]
        left_out("postgres", url, settings)
    }

    /// Connects to MariaDB, by a `mariadb://` URL.
    pub fn mariadb(url: &str, settings: ConnectionSettings) -> Result<Self> {
        #[cfg(feature = "mariadb")]
        return Link::open(url, settings).map(diesel::MariadbConnection::database);
        #[cfg(not(feature = "mariadb"))]
        left_out("mariadb", url, settings)
    }

    /// Works on the application's own pool, whose size stands in for the one in `settings`.
    pub fn from_pool<C: PoolConnection>(
        pool: Pool<ConnectionManager<C>>,
        settings: ConnectionSettings,
    ) -> Result<Self> {
        Link::on_pool(pool, settings).map(C::database)
    }

    /// The most connections that the pool holds.
    pub fn pool_size(&self) -> u32 {
        on_backend!(self, links => links.main.pool_size())
    }

    /// Whether statements run in this process, so that a thread never waits for one.
    pub fn is_embedded(&self) -> bool {
        on_backend!(self, links => links.is_embedded())
    }

    /// Checks a model against its table, and returns the means to read, write and follow it.
    pub fn table<R: Cached>(&self) -> Result<TableAccess<R>> {
        on_backend!(self, links => TableSource::open(links))
    }

    /// Starts a transaction that any of this database's tables can write in.
    pub fn begin(&self) -> Result<Box<dyn SourceTransaction>> {
        on_backend!(self, links => Ok(Box::new(Transaction::begin(&links.main)?)))
    }

    /// The feed of changes that the triggers log.
    pub fn change_feed(&self) -> Arc<dyn ChangeFeed> {
        on_backend!(self, links => links.log.clone())
    }

    /// The SQL that starts and stops logging the changes of a topic from [`Database::table`] or
    /// [`Database::table_topic`].
    pub fn trigger_sql(&self, topic: &str) -> Result<TriggerSql> {
        let topic = Topic::parse(topic);
        on_backend!(self, links => change_log::trigger_sql(&links.main, topic))
    }

    /// Runs one of the two scripts of a [`TriggerSql`], in a transaction where DDL can be in one.
    pub fn run_trigger_sql(&self, script: &str) -> Result<()> {
        on_backend!(self, links => change_log::run(&links.main, script.to_owned()))
    }

    /// The topic that tells when a table changed, without saying which rows did. `name` is the
    /// table's own, or `schema.table`.
    pub fn table_topic(&self, name: &str) -> Result<String> {
        on_backend!(self, links => change_log::table_topic(&links.main, name))
    }

    /// Sets, for every process, how long the change log keeps a change at the least.
    pub fn set_log_retention(&self, retention: Duration) -> Result<()> {
        on_backend!(self, links => change_log::set_retention(&links.main, retention))
    }
}

fn is_libpq_pairs(text: &str) -> bool {
    let names = ["host=", "hostaddr=", "dbname=", "user=", "password="];
    text.split_whitespace().any(|word| names.iter().any(|name| word.starts_with(name)))
}

impl<DB: Dialect> Links<DB> {
    fn is_embedded(&self) -> bool {
        DB::EMBEDDED
    }

    pub(crate) fn new(main: Arc<Link<DB>>) -> Self {
        Self { log: Arc::new(ChangeLog::new(&main)), main }
    }
}

#[cfg(not(all(feature = "sqlite", feature = "postgres", feature = "mariadb")))]
fn left_out(feature: &str, _url: &str, _settings: ConnectionSettings) -> Result<Database> {
    let message = format!("this database needs daytank's `{feature}` feature, which is off");
    Err(Error::new(ErrorKind::Configuration, message))
}
