use std::any::Any;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use daytank_dao::{ConnectionSettings, Database, PoolConnection};
use daytank_manager::{Manager, ManagerSettings};
use daytank_model::{Clock, Error, ErrorKind, Result};
use diesel::r2d2::{ConnectionManager, ManageConnection, Pool};

use crate::config::pass_on;
use crate::snapshot_file::SnapshotFile;
use crate::{Config, Daytank};

type Connect = Box<dyn FnOnce(ConnectionSettings) -> Result<Database> + Send>;

/// The settings of a [`Daytank`]. Of two calls that set the same thing, the later one counts.
#[derive(Default)]
#[must_use = "a builder does nothing until `open` is called"]
pub struct DaytankBuilder {
    connect: Option<Connect>,
    connections: ConnectionSettings,
    manager: ManagerSettings,
    threads: Option<usize>,
    snapshot_file: Option<PathBuf>,
    config: Config,
}

impl Daytank {
    /// Opens an SQLite file, creating it if it is missing.
    pub fn sqlite(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref().to_str().map(str::to_owned).ok_or_else(|| {
            Error::new(ErrorKind::Configuration, "the path of an SQLite file must be valid UTF-8")
        })?;
        Self::builder().connect(move |settings| Database::sqlite(&path, settings)).open()
    }

    /// Connects to PostgreSQL, by URL or by libpq's `key=value` pairs. This needs the `postgres`
    /// feature.
    pub fn postgres(url: impl Into<String>) -> Result<Self> {
        let url = url.into();
        Self::builder().connect(move |settings| Database::postgres(&url, settings)).open()
    }

    /// Connects to MySQL or MariaDB through Diesel's `MysqlConnection`, by a `mysql://` URL. This needs
    /// the `mysql` feature.
    pub fn mysql(url: impl Into<String>) -> Result<Self> {
        let url = url.into();
        Self::builder().connect(move |settings| Database::mysql(&url, settings)).open()
    }

    /// Connects to MariaDB, by a `mariadb://` URL. This needs the `mariadb` feature.
    pub fn mariadb(url: impl Into<String>) -> Result<Self> {
        let url = url.into();
        Self::builder().connect(move |settings| Database::mariadb(&url, settings)).open()
    }

    /// Connects to a `postgres://`, `mysql://` or `mariadb://` URL, or else to an SQLite path or URL.
    pub fn open(url: impl Into<String>) -> Result<Self> {
        Self::builder().url(url).open()
    }

    /// Works on the application's own pool, and keeps none of its connections. If the pool can stay
    /// full for long, see [`DaytankBuilder::reserve_connections`].
    pub fn from_pool<C: PoolConnection>(pool: Pool<ConnectionManager<C>>) -> Result<Self> {
        Self::builder().pool(pool).open()
    }

    /// Works on an r2d2 pool with a manager of the application's own, or of a `MultiConnection`.
    /// `reach` gives the Diesel connection in one of the pool's. Once something is watched, this
    /// [reserves connections](DaytankBuilder::reserve_connections).
    ///
    /// # Errors
    /// The pool gives no connection, or `reach` does not lead to one that Daytank works on.
    ///
    /// # Examples
    /// ```
    /// # use diesel::{prelude::*, r2d2::{ConnectionManager, Pool}};
    /// #[derive(diesel::MultiConnection)]
    /// enum AnyConnection {
    ///     Sqlite(SqliteConnection),
    /// }
    ///
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let pool = Pool::builder().max_size(1).build(ConnectionManager::<AnyConnection>::new(":memory:"))?;
    /// let cache = daytank::Daytank::from_any_pool(pool, |conn| match conn {
    ///     AnyConnection::Sqlite(conn) => conn,
    /// })?;
    /// # Ok(()) }
    /// ```
    pub fn from_any_pool<M: ManageConnection>(
        pool: Pool<M>,
        reach: fn(&mut M::Connection) -> &mut dyn Any,
    ) -> Result<Self> {
        Self::builder().any_pool(pool, reach).open()
    }

    /// Starts to open a database with settings other than the defaults.
    pub fn builder() -> DaytankBuilder {
        DaytankBuilder::default()
    }

    /// Opens the database that a `.toml` or `.properties` file names, with the file's settings.
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().config(Config::load(path)?).open()
    }
}

impl DaytankBuilder {
    /// Connects to a `postgres://`, `mysql://` or `mariadb://` URL, or else to an SQLite path or URL.
    pub fn url(self, url: impl Into<String>) -> Self {
        let url = url.into();
        self.connect(move |settings| Database::open(&url, settings))
    }

    /// Works on the application's own pool, in place of opening one.
    pub fn pool<C: PoolConnection>(self, pool: Pool<ConnectionManager<C>>) -> Self {
        self.connect(move |settings| Database::from_pool(pool, settings))
    }

    /// Works on an r2d2 pool with any manager. See [`Daytank::from_any_pool`].
    pub fn any_pool<M: ManageConnection>(
        self,
        pool: Pool<M>,
        reach: fn(&mut M::Connection) -> &mut dyn Any,
    ) -> Self {
        self.connect(move |settings| Database::from_any_pool(pool, reach, settings))
    }

    /// Works on a pool of diesel-async's. Call `open` inside [`Async::open`](crate::Async::open).
    #[cfg(any(feature = "deadpool", feature = "bb8"))]
    pub fn async_pool(self, pool: impl daytank_dao::AsyncPool) -> Self {
        self.connect(move |settings| Database::from_async_pool(pool, settings))
    }

    /// Whether to keep connections out of the application's pool, so that leases and reads go on
    /// while it is full: one for polls, one for reads by key or index, and on MySQL and MariaDB one
    /// for views. They are taken once a table is watched or objects are stored.
    ///
    /// Those of an async pool do not count against it. Those of an r2d2 pool do, so raise its
    /// `max_size`; one of four or fewer gives only the first. The default is `true`, except with
    /// [`pool`](Self::pool).
    pub fn reserve_connections(mut self, reserves: bool) -> Self {
        self.connections.reserves_connections = Some(reserves);
        self
    }

    /// Opens at most this many pooled connections, and one more each to follow the change log,
    /// to renew the leases of object caches, and on MySQL and MariaDB for views. The default is 10.
    pub fn pool_size(mut self, connections: u32) -> Self {
        self.connections.pool_size = connections;
        self
    }

    /// Waits this long for a connection, new or pooled. The default is 5 seconds.
    pub fn connection_timeout(mut self, limit: Duration) -> Self {
        self.connections.connection_timeout = limit;
        self
    }

    /// Waits this long for a server to answer a statement, or for SQLite's write lock. The default
    /// is 30 seconds.
    pub fn statement_timeout(mut self, limit: Duration) -> Self {
        self.connections.statement_timeout = limit;
        self
    }

    /// Preloads on at most this many threads, for all tables together. The default is one for each
    /// core on SQLite, and two for each on a server. It is held below the pool's size, so that a
    /// connection stays free for reads.
    pub fn threads(mut self, threads: usize) -> Self {
        self.threads = Some(threads);
        self
    }

    /// Pauses this long between polls of the change log. The default is 25 milliseconds.
    pub fn poll_interval(mut self, pause: Duration) -> Self {
        self.manager.poll_interval = pause;
        self
    }

    /// Takes the time for expiry and staleness from this clock, which a test can make a mock.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.manager.clock = clock;
        self
    }

    /// Keeps snapshots in this SQLite file. The default is `daytank-snapshots.db` in the working
    /// directory, which is created only if a table keeps snapshots.
    pub fn snapshot_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.snapshot_file = Some(path.into());
        self
    }

    /// Takes the settings of a file. Those of its tables and sets become the starting points of
    /// their builders.
    pub fn config(mut self, config: Config) -> Self {
        let database = &config.database;
        pass_on!(self, database; pool_size, threads, poll_interval, connection_timeout, statement_timeout);
        if let Some(path) = &database.snapshot_file {
            self = self.snapshot_file(path);
        }
        if let Some(url) = database.url_with_credentials() {
            self = self.url(url);
        }
        self.config = config.unshared();
        self
    }

    /// Connects to the database.
    pub fn open(self) -> Result<Daytank> {
        let connect = self.connect.ok_or_else(|| {
            Error::new(ErrorKind::Configuration, "no database is set: give a url or a pool")
        })?;
        let (database, mut manager) = (connect(self.connections)?, self.manager);
        // A thread that loads from a server spends half of its time waiting for it.
        let usual = (manager.threads * if database.is_embedded() { 1 } else { 2 }).min(1024);
        manager.threads =
            self.threads.unwrap_or(usual).min((database.pool_size() as usize - 1).max(1));
        manager.feed = Some(database.change_feed());
        manager.holds_nothing = database.is_in_test_transaction();
        self.config.check(&database)?;
        let (clock, config) = (manager.clock.clone(), self.config.into());
        Ok(Daytank {
            database,
            manager: Manager::new(manager)?,
            object_sets: Default::default(),
            snapshot_file: Arc::new(SnapshotFile::new(self.snapshot_file)),
            config,
            clock,
        })
    }

    fn connect(
        mut self,
        connect: impl FnOnce(ConnectionSettings) -> Result<Database> + Send + 'static,
    ) -> Self {
        self.connect = Some(Box::new(connect));
        self
    }
}

impl fmt::Debug for DaytankBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DaytankBuilder")
            .field("connections", &self.connections)
            .field("manager", &self.manager)
            .finish_non_exhaustive()
    }
}
