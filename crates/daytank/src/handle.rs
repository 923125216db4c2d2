use std::path::Path;
use std::sync::Arc;

use daytank_dao::{Cached, Database, PoolConnection};
use daytank_manager::{Manager, ObjectSets, TableBuilder, TableParts};
use daytank_model::{Clock, Error, ErrorKind, Result};
use diesel::r2d2::{ConnectionManager, Pool};

use crate::snapshot_file::SnapshotFile;
use crate::{Config, DaytankBuilder};

/// The caches of one database. Open one for the process and clone it: caches from different
/// `Daytank`s hear of each other's writes only as other processes do.
#[derive(Clone, Debug)]
pub struct Daytank {
    pub(crate) database: Database,
    pub(crate) manager: Manager,
    pub(crate) object_sets: ObjectSets,
    pub(crate) snapshot_file: Arc<SnapshotFile>,
    pub(crate) config: Arc<Config>,
    pub(crate) clock: Clock,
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

    /// Connects to MariaDB, by a `mariadb://` URL. This needs the `mariadb` feature.
    pub fn mariadb(url: impl Into<String>) -> Result<Self> {
        let url = url.into();
        Self::builder().connect(move |settings| Database::mariadb(&url, settings)).open()
    }

    /// Connects to a `postgres://` or `mariadb://` URL, or else to an SQLite path or URL.
    pub fn open(url: impl Into<String>) -> Result<Self> {
        Self::builder().url(url).open()
    }

    /// Works on the application's own pool.
    pub fn from_pool<C: PoolConnection>(pool: Pool<ConnectionManager<C>>) -> Result<Self> {
        Self::builder().pool(pool).open()
    }

    /// Starts to open a database with settings other than the defaults.
    pub fn builder() -> DaytankBuilder {
        DaytankBuilder::default()
    }

    /// Starts to build a cache of a model's table.
    ///
    #[doc = crate::example::begin!()]
    /// let accounts = cache.table::<Account>().loading(Loading::Lazy).max_memory(64 << 20).build()?;
    /// assert_eq!(accounts.get_by(Account::BY_OWNER, "ann")?[0].id, 1);
    ///
    /// let before = accounts.get(&1)?.unwrap();
    /// accounts.update(&1, |account| account.balance += 10)?;
    /// let refusal = accounts.save(&before).err().unwrap();
    /// assert_eq!(refusal.conflict::<Account>().unwrap().current().unwrap().balance, 110);
    #[doc = crate::example::end!()]
    pub fn table<R: Cached>(&self) -> TableBuilder<R> {
        let (database, snapshot_file) = (self.database.clone(), self.snapshot_file.clone());
        let config = self.config.clone();
        let builder = self.manager.table(move || {
            let access = database.table::<R>()?;
            let mut parts = TableParts::new(access.source);
            parts.writer = Some(access.writer);
            parts.keys = Some(access.keys);
            parts.identity = access.identity;
            parts.fingerprint = access.fingerprint;
            let named = config.snapshot_store_of(R::TABLE)?.cloned();
            parts.snapshot_store = Some(Box::new(move || {
                named.as_ref().map_or_else(|| snapshot_file.open(), |store| store.get(&database))
            }));
            Ok(parts)
        });
        self.config.apply_to_table(builder)
    }

    /// Makes every table cache and query cache drop what it holds.
    pub fn invalidate_all(&self) {
        self.manager.invalidate_all();
    }
}
