//! Settings from a file.

mod caches;
mod database;
mod jdbc;
mod properties;
mod queries;
mod setting;
mod stores;
mod text;
mod toml_file;
mod unused;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use daytank_dao::Database;
use daytank_manager::QuerySettings;
use daytank_memory_cache::{Adaptive, Budget, Lru};
use daytank_model::{
    Error, ErrorKind, EvictionPolicy, MemoryStore, MemoryTier, ObjectStore, Printer, Result,
};
use daytank_stats_printer::{JsonPrinter, PrometheusPrinter, TextPrinter};
use parking_lot::Mutex;

use self::caches::{SetConfig, TableConfig};
use self::database::DatabaseConfig;
use self::queries::QueryConfig;
use self::setting::Setting;
use self::unused::Unused;

/// The settings of a TOML or `.properties` file, and the policies, memory tiers, stores and
/// printers that it can name.
///
/// ```no_run
/// # use daytank::{Config, Daytank, Lru};
/// let config = Config::load("daytank.toml")?.register_policy("mine", Lru::default);
/// let cache = Daytank::builder().config(config).open()?;
/// # Ok::<(), daytank::Error>(())
/// ```
#[derive(Clone)]
pub struct Config {
    pub(crate) database: DatabaseConfig,
    pub(crate) default_set: String,
    printer: Option<Setting>,
    tables: BTreeMap<String, TableConfig>,
    sets: BTreeMap<String, SetConfig>,
    queries: BTreeMap<String, QueryConfig>,
    budgets: BTreeMap<String, Budget>,
    policies: BTreeMap<String, Arc<dyn Fn() -> Box<dyn EvictionPolicy> + Send + Sync>>,
    tiers: BTreeMap<String, Arc<dyn Fn() -> Box<dyn MemoryTier> + Send + Sync>>,
    stores: BTreeMap<String, Lazy>,
    printers: BTreeMap<String, Arc<dyn Printer>>,
    warnings: Vec<String>,
    unused_tables: Arc<Unused>,
    unused_sets: Arc<Unused>,
    unused_queries: Arc<Unused>,
}

/// A store that is opened when a set first needs it, so that an unused one creates no tables.
#[derive(Clone)]
pub(crate) struct Lazy {
    open: Arc<Open>,
    opened: Arc<Mutex<Option<Arc<dyn ObjectStore>>>>,
}

type Open = dyn Fn(&Database) -> Result<Arc<dyn ObjectStore>> + Send + Sync;

/// The name of the store in the cache's own database.
const DATABASE_STORE: &str = "database";

/// Calls the builder's method of each name whose setting is there.
macro_rules! pass_on {
    ($builder:ident, $from:expr; $($setting:ident),+) => {$(
        if let Some(value) = $from.$setting {
            $builder = $builder.$setting(value);
        }
    )+};
}
pub(crate) use pass_on;

impl Config {
    /// Reads a `.toml` or `.properties` file. The environment variables `DAYTANK_URL`,
    /// `DAYTANK_USER` and `DAYTANK_PASSWORD` override it.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let extension = path.extension().and_then(|text| text.to_str()).map(str::to_lowercase);
        let read = match extension.as_deref() {
            Some("toml") => toml_file::read,
            Some("properties") => properties::read,
            _ => {
                let message = format!("{} must end in .toml or .properties", path.display());
                return Err(Error::new(ErrorKind::Configuration, message));
            }
        };
        let mut config = Self::default();
        read(&mut config, path.display().to_string().into(), &text::read(path)?)?;
        config.database.apply_environment()?;
        config.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(config)
    }

    /// Lets `policy = "name"` choose a policy of your own. Each cache calls `new` once.
    #[must_use]
    pub fn register_policy<P: EvictionPolicy>(
        mut self,
        name: &str,
        new: impl Fn() -> P + Send + Sync + 'static,
    ) -> Self {
        self.policies.insert(name.to_owned(), Arc::new(move || Box::new(new())));
        self
    }

    /// Lets `memory_tier = "name"` choose a memory tier of your own. Each cache calls `new` once.
    #[must_use]
    pub fn register_memory_tier<T: MemoryTier>(
        mut self,
        name: &str,
        new: impl Fn() -> T + Send + Sync + 'static,
    ) -> Self {
        self.tiers.insert(name.to_owned(), Arc::new(move || Box::new(new())));
        self
    }

    /// Lets `store = "name"` choose a store of your own.
    #[must_use]
    pub fn register_store(mut self, name: &str, store: Arc<dyn ObjectStore>) -> Self {
        self.stores.insert(name.to_owned(), Lazy::new(move |_| Ok(store.clone())));
        self
    }

    /// Lets `printer = "name"` choose a printer of your own.
    #[must_use]
    pub fn register_printer(mut self, name: &str, printer: impl Printer) -> Self {
        self.printers.insert(name.to_owned(), Arc::new(printer));
        self
    }

    /// The budget of a `[budgets.name]` section, to change its limit at run time.
    pub fn budget(&self, name: &str) -> Option<&Budget> {
        self.budgets.get(name)
    }

    /// What the file has that is ignored, and what takes its place. `load` logs these too.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// A copy for one database, which shares no opened store with another's.
    pub(crate) fn unshared(mut self) -> Self {
        if let Some(store) = self.stores.get_mut(DATABASE_STORE) {
            store.opened = Arc::default();
        }
        (self.unused_tables, self.unused_sets, self.unused_queries) = Default::default();
        self
    }

    /// What the file says of the query cache with this name.
    pub(crate) fn query_settings(&self, name: String) -> Result<QuerySettings> {
        let (mut settings, section) = (QuerySettings::default(), self.queries.get(&name));
        self.unused_queries.take(&name, section.is_some());
        settings.name = name;
        section.map_or(Ok(()), |section| section.apply(self, &mut settings)).map(|()| settings)
    }

    pub(crate) fn printer(&self) -> Result<&dyn Printer> {
        let named = self.printer.as_ref().map(|setting| setting.choice(&self.printers));
        Ok(&**named.unwrap_or_else(|| Ok(&self.printers["text"]))?)
    }
}

impl Default for Config {
    /// No settings, and the built-in policies, stores and printers.
    fn default() -> Self {
        let config = Self {
            database: DatabaseConfig::default(),
            default_set: "default".to_owned(),
            printer: None,
            tables: BTreeMap::new(),
            sets: BTreeMap::new(),
            queries: BTreeMap::new(),
            budgets: BTreeMap::new(),
            policies: BTreeMap::new(),
            tiers: BTreeMap::new(),
            stores: [(DATABASE_STORE.to_owned(), Lazy::new(Database::object_store))].into(),
            printers: BTreeMap::new(),
            warnings: Vec::new(),
            unused_tables: Arc::default(),
            unused_sets: Arc::default(),
            unused_queries: Arc::default(),
        };
        config
            .register_policy("lru", Lru::default)
            .register_policy("adaptive", Adaptive::default)
            .register_store("memory", Arc::new(MemoryStore::new()))
            .register_printer("text", TextPrinter::new())
            .register_printer("json", JsonPrinter::new())
            .register_printer("prometheus", PrometheusPrinter::new())
    }
}

impl Lazy {
    fn new(
        open: impl Fn(&Database) -> Result<Arc<dyn ObjectStore>> + Send + Sync + 'static,
    ) -> Self {
        Self { open: Arc::new(open), opened: Arc::default() }
    }

    pub(crate) fn get(&self, database: &Database) -> Result<Arc<dyn ObjectStore>> {
        let mut opened = self.opened.lock();
        let store = opened.clone().map_or_else(|| (self.open)(database), Ok)?;
        Ok(opened.insert(store).clone())
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("tables", &self.tables.keys())
            .field("sets", &self.sets.keys())
            .finish_non_exhaustive()
    }
}
