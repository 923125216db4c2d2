use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{
    ChangeFeed, Error, ErrorKind, MemoryStore, ObjectStore, Receipts, Result, SourceTransaction,
    ValueFeed,
};
use diesel::connection::AnsiTransactionManager;
use diesel::r2d2::{ConnectionManager, ManageConnection, Pool, R2D2Connection};

use crate::change_log::{self, ChangeLog, Plan, Topic, TriggerDialect, TriggerSql};
use crate::connection::{
    Checkout, ConnectionSettings, Held, Link, R2d2, Reach, Transaction, change_schema, take,
};
use crate::dialect::Dialect;
use crate::reads::Reads;
use crate::table::{self, Cached, TableAccess};
use crate::{object_store, receipts};

/// A pooled connection to SQLite, PostgreSQL, MySQL or MariaDB. Clones share the pool.
#[derive(Clone, Debug)]
pub struct Database {
    backend: Backend,
}

/// The triggers that log one table's changes.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Triggers {
    database: Database,
    plan: Plan,
}

/// A Diesel connection type that Daytank can work on.
pub trait PoolConnection:
    R2D2Connection<TransactionManager = AnsiTransactionManager> + Sized + 'static
{
    #[doc(hidden)]
    type Dialect: Reads;

    #[doc(hidden)]
    fn database(link: Arc<Link<Self::Dialect>>) -> Database;

    #[doc(hidden)]
    fn wrap(conn: Box<dyn Held<Self>>) -> Checkout<Self::Dialect>;

    #[doc(hidden)]
    fn within(conn: &mut <Self::Dialect as Dialect>::Connection) -> Result<&mut Self>;
}

#[derive(Clone, Debug)]
enum Backend {
    #[cfg(feature = "system-sqlite")]
    Sqlite(Links<diesel::sqlite::Sqlite>),
    #[cfg(any(feature = "postgres", feature = "diesel-async"))]
    Postgres(Links<diesel::pg::Pg>),
    #[cfg(feature = "mariadb")]
    Mariadb(Links<diesel::mariadb::Mariadb>),
    #[cfg(feature = "mysql")]
    Mysql(Links<diesel::mysql::Mysql>),
}

#[derive(Clone, Debug)]
struct Links<DB: TriggerDialect> {
    main: Arc<Link<DB>>,
    log: Arc<ChangeLog<DB>>,
    /// Stands in for the object store inside a test transaction.
    test_store: Option<Arc<MemoryStore>>,
}

/// Evaluates `$body` with `$links` bound to the database's [`Links`], whichever backend it is.
macro_rules! on_backend {
    ($database:expr, $links:ident => $body:expr) => {
        match $database.backend {
            #[cfg(feature = "system-sqlite")]
            Backend::Sqlite(ref $links) => $body,
            #[cfg(any(feature = "postgres", feature = "diesel-async"))]
            Backend::Postgres(ref $links) => $body,
            #[cfg(feature = "mariadb")]
            Backend::Mariadb(ref $links) => $body,
            #[cfg(feature = "mysql")]
            Backend::Mysql(ref $links) => $body,
        }
    };
}

macro_rules! pool_connection {
    ($connection:ty, $variant:ident, $dialect:ty) => {
        pool_connection!($connection, $variant, $dialect, std::convert::identity, Ok);
    };
    ($connection:ty, $variant:ident, $dialect:ty, $wrap:expr, $within:expr) => {
        impl PoolConnection for $connection {
            type Dialect = $dialect;

            fn database(link: Arc<Link<$dialect>>) -> Database {
                Database { backend: Backend::$variant(Links::new(link)) }
            }

            fn wrap(conn: Box<dyn Held<Self>>) -> Checkout<$dialect> {
                $wrap(conn)
            }

            fn within(conn: &mut <$dialect as Dialect>::Connection) -> Result<&mut Self> {
                $within(conn)
            }
        }
    };
}

#[cfg(feature = "system-sqlite")]
pool_connection!(diesel::SqliteConnection, Sqlite, diesel::sqlite::Sqlite);
#[cfg(feature = "mariadb")]
pool_connection!(diesel::MariadbConnection, Mariadb, diesel::mariadb::Mariadb);
#[cfg(feature = "mysql")]
pool_connection!(diesel::MysqlConnection, Mysql, diesel::mysql::Mysql);
#[cfg(any(feature = "postgres", feature = "diesel-async"))]
pool_connection!(crate::postgres::Conn, Postgres, diesel::pg::Pg);
#[cfg(all(feature = "postgres", feature = "diesel-async"))]
pool_connection!(
    diesel::PgConnection,
    Postgres,
    diesel::pg::Pg,
    crate::postgres::BlockingPg::around_libpq,
    crate::postgres::BlockingPg::libpq
);

impl Database {
    /// Opens a `postgres://`, `postgresql://`, `mysql://` or `mariadb://` URL, or else an SQLite path or URL.
    pub fn open(url: &str, settings: ConnectionSettings) -> Result<Self> {
        match url.split_once("://").map(|(scheme, _)| scheme) {
            Some("postgres" | "postgresql") => Self::postgres(url, settings),
            Some("mariadb") => Self::mariadb(url, settings),
            Some("mysql") => Self::mysql(url, settings),
            // Taken for a path, this would put the password in a file's name.
            None if is_libpq_pairs(url) => Err(Error::new(
                ErrorKind::Configuration,
                "libpq's key=value pairs are no URL: write postgres://, or call Daytank::postgres",
            )),
            None | Some("sqlite" | "file") => Self::sqlite(url, settings),
            Some(_) => Err(Error::new(
                ErrorKind::Configuration,
                "the database URL must start with postgres://, mysql://, mariadb:// or sqlite://, \
                 or be a file's path",
            )),
        }
    }

    /// Opens an SQLite file, creating it if it is missing.
    pub fn sqlite(path: &str, settings: ConnectionSettings) -> Result<Self> {
        #[cfg(feature = "system-sqlite")]
        return Link::open(path, settings).map(diesel::SqliteConnection::database);
        #[cfg(not(feature = "system-sqlite"))]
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

    /// Connects to MySQL or MariaDB, by a `mysql://` URL.
    pub fn mysql(url: &str, settings: ConnectionSettings) -> Result<Self> {
        #[cfg(feature = "mysql")]
        return Link::open(url, settings).map(diesel::MysqlConnection::database);
        #[cfg(not(feature = "mysql"))]
        left_out("mysql", url, settings)
    }

    /// Works on the application's own pool, whose size stands in for the one in `settings`.
    pub fn from_pool<C: PoolConnection>(
        pool: Pool<ConnectionManager<C>>,
        settings: ConnectionSettings,
    ) -> Result<Self> {
        Self::from_r2d2::<_, C>(pool, |conn| conn, settings)
    }

    /// Works on an r2d2 pool with any manager. `reach` gives the Diesel connection in one of the pool's.
    pub fn from_any_pool<M: ManageConnection>(
        pool: Pool<M>,
        reach: fn(&mut M::Connection) -> &mut dyn Any,
        mut settings: ConnectionSettings,
    ) -> Result<Self> {
        settings.reserves_connections.get_or_insert(true);
        let found = (*reach(&mut *take(&pool, settings.connection_timeout)?)).type_id();
        macro_rules! try_each {
            ($($feature:literal => $connection:ty,)+) => {$(
                #[cfg(feature = $feature)]
                if found == std::any::TypeId::of::<$connection>() {
                    return Self::from_r2d2::<M, $connection>(pool, reach, settings);
                }
            )+};
        }
        try_each! {
            "system-sqlite" => diesel::SqliteConnection,
            "postgres" => diesel::PgConnection,
            "mariadb" => diesel::MariadbConnection,
            "mysql" => diesel::MysqlConnection,
        }
        Err(Error::new(
            ErrorKind::Configuration,
            "the pool's connections must lead to a SqliteConnection, PgConnection, MysqlConnection \
             or MariadbConnection, and daytank's feature for that database must be on",
        ))
    }

    /// Works on a pool of diesel-async's, whose connections run on this thread's tokio runtime.
    #[cfg(feature = "diesel-async")]
    pub fn from_async_pool(
        pool: impl crate::postgres::AsyncPool,
        settings: ConnectionSettings,
    ) -> Result<Self> {
        Link::on_pool(crate::postgres::lender(pool)?, settings).map(crate::postgres::Conn::database)
    }

    fn from_r2d2<M: ManageConnection, C: PoolConnection>(
        pool: Pool<M>,
        reach: Reach<M>,
        settings: ConnectionSettings,
    ) -> Result<Self> {
        Link::on_pool(Arc::new(R2d2::new(pool, reach, C::wrap)), settings).map(C::database)
    }

    /// The most connections that the pool holds.
    pub fn pool_size(&self) -> u32 {
        on_backend!(self, links => links.main.pool_size())
    }

    /// Whether statements run in this process, so that a thread never waits for one.
    pub fn is_embedded(&self) -> bool {
        on_backend!(self, links => links.is_embedded())
    }

    /// Whether the pool's connections are inside Diesel's test transaction. No log sees what is written
    /// there, so nothing may be held in memory.
    #[doc(hidden)]
    pub fn is_in_test_transaction(&self) -> bool {
        on_backend!(self, links => links.main.is_test())
    }

    /// Checks a model against its table, and returns the means to read, write and follow it.
    pub fn table<R: Cached>(&self) -> Result<TableAccess<R>> {
        on_backend!(self, links => table::open(&links.main, links.log.link()))
    }

    /// Starts a transaction that any of this database's tables can write in.
    pub fn begin(&self) -> Result<Box<dyn SourceTransaction>> {
        on_backend!(self, links => Ok(Box::new(Transaction::begin(&links.main)?)))
    }

    /// The feed of changes that the triggers log.
    pub fn change_feed(&self) -> Arc<dyn ChangeFeed> {
        on_backend!(self, links => links.log.clone())
    }

    /// The triggers that log the changes of a model's table.
    #[doc(hidden)]
    pub fn triggers<R: Cached>(&self) -> Result<Triggers> {
        Ok(Triggers { database: self.clone(), plan: self.table::<R>()?.plan() })
    }

    /// The triggers for a table that has no model. `name` is the table's own, or `schema.table`.
    #[doc(hidden)]
    pub fn triggers_on(&self, name: &str) -> Result<Triggers> {
        let plan = on_backend!(self, links => change_log::plan_on(&links.main, name))?;
        Ok(Triggers { database: self.clone(), plan })
    }

    /// [`Database::triggers_on`], logging the values of its primary key and of these columns.
    #[doc(hidden)]
    pub fn triggers_by(&self, name: &str, columns: &[&str]) -> Result<Triggers> {
        let plan = on_backend!(self, links => change_log::plan_by(&links.main, name, columns))?;
        Ok(Triggers { database: self.clone(), plan })
    }

    /// The SQL that starts and stops logging the changed keys of a topic from [`Database::table`] or
    /// [`Database::table_topic`].
    pub fn trigger_sql(&self, topic: &str) -> Result<TriggerSql> {
        let topic = Topic::parse(topic);
        let plan = Plan { written: topic.table.clone(), topic, values: Vec::new() };
        Triggers { database: self.clone(), plan }.sql()
    }

    /// Runs one of the two scripts of a [`TriggerSql`], in a transaction where DDL can be in one.
    pub fn run_trigger_sql(&self, script: &str) -> Result<()> {
        on_backend!(self, links => links.run_ddl(script.to_owned()))
    }

    /// The topic that tells when a table changed, without saying which rows did. `name` is the
    /// table's own, or `schema.table`.
    pub fn table_topic(&self, name: &str) -> Result<String> {
        Ok(self.triggers_on(name)?.plan.topic.table)
    }

    /// The SQL that drops every trigger, function and table of Daytank's, stored objects included.
    pub fn uninstall_sql(&self) -> Result<String> {
        on_backend!(self, links => links.uninstall_sql())
    }

    /// The object store in this database. Its tables are created if they are missing.
    pub fn object_store(&self) -> Result<Arc<dyn ObjectStore>> {
        on_backend!(self, links => match &links.test_store {
            Some(store) => Ok(store.clone()),
            None => object_store::open(&links.main),
        })
    }

    /// The receipts of the servers on this database.
    #[doc(hidden)]
    pub fn receipts(&self) -> Arc<dyn Receipts> {
        on_backend!(self, links => receipts::open(&links.main))
    }

    /// Fails unless this database's connections are of the type `C`.
    pub fn check_connection<C: PoolConnection>(&self) -> Result<()> {
        self.link::<C>().map(drop)
    }

    pub(crate) fn value_feed(&self, table: &str) -> Result<Option<Arc<dyn ValueFeed>>> {
        on_backend!(self, links => change_log::value_feed(&links.main, links.log.link(), table))
    }

    pub(crate) fn link<C: PoolConnection>(&self) -> Result<&Arc<Link<C::Dialect>>> {
        let link: &dyn Any = on_backend!(self, links => &links.main);
        link.downcast_ref().ok_or_else(|| {
            let message = format!("this database is not {}", C::Dialect::NAME);
            Error::new(ErrorKind::Configuration, message)
        })
    }

    /// Sets, for every process, how long the change log keeps a change at the least.
    pub fn set_log_retention(&self, retention: Duration) -> Result<()> {
        on_backend!(self, links => change_log::set_retention(&links.main, retention))
    }
}

impl Triggers {
    /// Makes them right, creating the log if it is missing. If they are right, this only reads.
    pub fn install(&self) -> Result<()> {
        on_backend!(self.database, links => change_log::install(&links.main, &links.log, &self.plan))
    }

    /// Drops them.
    pub fn remove(&self) -> Result<()> {
        self.database.run_trigger_sql(self.sql()?.down())
    }

    /// The SQL that installs and removes them, for a migration.
    pub fn sql(&self) -> Result<TriggerSql> {
        on_backend!(self.database, links => links.trigger_sql(self.plan.clone()))
    }
}

/// An object store in an SQLite file, which is created if it is missing.
pub fn sqlite_store(path: impl AsRef<std::path::Path>) -> Result<Arc<dyn ObjectStore>> {
    let path = path.as_ref();
    let path = path.to_str().ok_or_else(|| {
        Error::new(ErrorKind::Configuration, format!("the path {path:?} is not valid UTF-8"))
    })?;
    Database::sqlite(path, ConnectionSettings::default())?.object_store()
}

/// The Diesel connection of a transaction that this crate began, for the user's own statements.
pub fn connection_of<C: PoolConnection>(transaction: &mut dyn SourceTransaction) -> Result<&mut C> {
    C::within(Transaction::<C::Dialect>::from_any(transaction)?.lend()?)
}

fn is_libpq_pairs(text: &str) -> bool {
    let names = ["host=", "hostaddr=", "dbname=", "user=", "password="];
    text.split_whitespace().any(|word| names.iter().any(|name| word.starts_with(name)))
}

impl<DB: TriggerDialect> Links<DB> {
    fn new(main: Arc<Link<DB>>) -> Self {
        let test_store = main.is_test().then(|| Arc::new(MemoryStore::new()));
        Self { log: Arc::new(ChangeLog::new(&main)), main, test_store }
    }

    fn is_embedded(&self) -> bool {
        DB::EMBEDDED
    }

    fn trigger_sql(&self, plan: Plan) -> Result<TriggerSql> {
        self.main.read(move |conn| plan.sql::<DB>(conn))
    }

    fn uninstall_sql(&self) -> Result<String> {
        self.main.read(DB::uninstall_sql)
    }

    fn run_ddl(&self, script: String) -> Result<()> {
        change_schema(&self.main, move |conn| DB::run_ddl(conn, &script))
    }
}

#[cfg(not(all(
    feature = "system-sqlite",
    feature = "postgres",
    feature = "mariadb",
    feature = "mysql"
)))]
fn left_out(feature: &str, _url: &str, _settings: ConnectionSettings) -> Result<Database> {
    let message = format!("this database needs daytank's `{feature}` feature, which is off");
    Err(Error::new(ErrorKind::Configuration, message))
}
