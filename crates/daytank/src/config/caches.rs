//! The sections of tables, sets and budgets, and how they reach the builders.

use std::time::Duration;

use daytank_dao::{Cached, Database};
use daytank_manager::{Bincode, Loading, ObjectCacheBuilder, TableBuilder};
use daytank_memory_cache::{AvailableMemory, Budget, Unit};
use daytank_model::{ErrorKind, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::setting::Setting;
use super::{Config, DATABASE_STORE, Lazy, pass_on};

const MEMORY_SETTINGS: &str = "max_memory, max_entries, budget, policy, memory_tier, \
    time_to_live, time_to_idle, initial_capacity";

const LOADINGS: [(&str, Loading); 5] = [
    ("background", Loading::Background),
    ("full", Loading::Full),
    ("keys_first", Loading::KeysFirst),
    ("lazy", Loading::Lazy),
    ("off", Loading::Off),
];

/// What tables and sets have in common. A [`Setting`] here is a name that is looked up later.
#[derive(Clone, Default)]
pub(super) struct MemoryConfig {
    pub(super) limit: Option<Limit>,
    pub(super) initial_capacity: Option<usize>,
    policy: Option<Setting>,
    tier: Option<Setting>,
    time_to_live: Option<Duration>,
    time_to_idle: Option<Duration>,
}

#[derive(Clone)]
pub(super) enum Limit {
    Own(Budget),
    Shared(Setting),
}

#[derive(Clone)]
pub(super) struct TableConfig {
    section: Setting,
    memory: MemoryConfig,
    loading: Option<Loading>,
    chunk_rows: Option<usize>,
    preload_threads: Option<usize>,
    max_absent: Option<usize>,
    watch: bool,
    max_staleness: Option<Duration>,
    serve_stale_for: Option<Duration>,
    snapshots: bool,
    snapshot_every: Option<Duration>,
    snapshot_store: Option<Setting>,
}

#[derive(Clone, Default)]
pub(super) struct SetConfig {
    pub(super) section: Option<Setting>,
    pub(super) memory: MemoryConfig,
    store: Option<Setting>,
    max_store_size: Option<u64>,
    uses_bincode: bool,
    shared: bool,
    max_staleness: Option<Duration>,
}

/// Applies a [`MemoryConfig`] to either kind of builder. [`Config::check`] has passed its names.
macro_rules! pass_on_memory {
    ($builder:ident, $memory:expr, $config:expr) => {
        pass_on!($builder, $memory; time_to_live, time_to_idle, initial_capacity);
        if let Ok(Some(budget)) = $memory.budget($config) {
            $builder = $builder.budget(budget);
        }
        if let Some(Ok(new)) = $memory.policy.as_ref().map(|name| name.choice(&$config.policies)) {
            $builder = $builder.boxed_policy(new());
        }
        if let Some(Ok(new)) = $memory.tier.as_ref().map(|name| name.choice(&$config.tiers)) {
            $builder = $builder.boxed_memory_tier(new());
        }
    };
}

impl Config {
    pub(crate) fn apply_to_table<R: Cached>(
        &self,
        mut builder: TableBuilder<R>,
    ) -> TableBuilder<R> {
        self.unused_tables.take(R::TABLE, self.tables.contains_key(R::TABLE));
        let Some(table) = self.tables.get(R::TABLE) else { return builder };
        pass_on_memory!(builder, table.memory, self);
        pass_on!(builder, table; loading, chunk_rows, preload_threads, max_absent);
        pass_on!(builder, table; max_staleness, serve_stale_for, snapshot_every);
        let keeps_snapshots = table.snapshots || table.snapshot_store.is_some();
        let builder = if keeps_snapshots { builder.snapshots() } else { builder };
        if table.watch { builder.watch() } else { builder }
    }

    pub(crate) fn apply_to_set<T: Serialize + DeserializeOwned + 'static>(
        &self,
        name: &str,
        mut builder: ObjectCacheBuilder<T>,
    ) -> ObjectCacheBuilder<T> {
        self.unused_sets.take(name, self.sets.contains_key(name));
        let Some(set) = self.sets.get(name) else { return builder };
        pass_on_memory!(builder, set.memory, self);
        pass_on!(builder, set; max_store_size, max_staleness);
        let builder = if set.shared { builder.shared() } else { builder };
        if set.uses_bincode { builder.codec(Bincode) } else { builder }
    }

    pub(crate) fn store_of(&self, set: &str) -> Result<&Lazy> {
        let name = self.sets.get(set).and_then(|set| set.store.as_ref());
        name.map_or_else(|| Ok(&self.stores[DATABASE_STORE]), |name| name.choice(&self.stores))
    }

    /// The store that the file names for a table's snapshots, if it names one.
    pub(crate) fn snapshot_store_of(&self, table: &str) -> Result<Option<&Lazy>> {
        let name = self.tables.get(table).and_then(|table| table.snapshot_store.as_ref());
        name.map(|name| name.choice(&self.stores)).transpose()
    }

    /// Makes sure that every name in the file stands for something, now that all are registered.
    pub(crate) fn check(&self, database: &Database) -> Result<()> {
        self.printer()?;
        for (name, set) in &self.sets {
            set.memory.check(self)?;
            self.store_of(name)?;
        }
        for (name, table) in &self.tables {
            table.memory.check(self)?;
            self.snapshot_store_of(name)?;
            // A Diesel schema may know a table by another name, or in another schema, so this
            // cannot be an error.
            if database.table_topic(name).is_err_and(|error| error.kind() == ErrorKind::Schema) {
                log::warn!("{}", table.section.error("names no table of the database"));
            }
        }
        for queries in self.queries.values() {
            queries.memory.check(self)?;
        }
        self.queries.values().for_each(|queries| self.unused_queries.expect(&queries.section));
        self.tables.values().for_each(|table| self.unused_tables.expect(&table.section));
        self.sets.values().flat_map(|set| &set.section).for_each(|it| self.unused_sets.expect(it));
        Ok(())
    }
}

pub(super) fn budget(section: &Setting) -> Result<Budget> {
    let (mut memory, mut share, mut least) = (MemoryConfig::default(), None, None);
    for setting in section.section()? {
        match setting.key.as_str() {
            "available_memory" => share = Some(setting.share()?),
            "min_memory" => least = Some(setting.bytes()?),
            "max_memory" | "max_entries" => drop(memory.apply(setting)?),
            _ => {
                let known = "max_memory, max_entries, available_memory and min_memory";
                return Err(setting.unknown(known));
            }
        }
    }
    let most = match (memory.limit, share.is_some()) {
        (_, false) if least.is_some() => {
            return Err(section.error("has min_memory, which needs available_memory"));
        }
        (Some(Limit::Own(fixed)), false) => return Ok(fixed),
        (Some(Limit::Own(most)), true) if most.unit() == Unit::Bytes => most.limit(),
        (Some(_), _) => {
            return Err(section.error("cannot have both max_entries and available_memory"));
        }
        (None, _) => u64::MAX,
    };
    let share =
        share.ok_or_else(|| section.error("needs max_memory, max_entries or available_memory"))?;
    let builder = AvailableMemory::share(share).min_memory(least.unwrap_or(0)).max_memory(most);
    builder.build().map_err(|error| section.error(format_args!("cannot be used: {error}")))
}

impl MemoryConfig {
    /// Says whether the setting is one of these.
    pub(super) fn apply(&mut self, setting: &Setting) -> Result<bool> {
        let mut limit = |limit| match self.limit.replace(limit) {
            None => Ok(()),
            Some(_) => {
                Err(setting.error("is a second limit; keep max_memory, max_entries or budget"))
            }
        };
        match setting.key.as_str() {
            "max_memory" => limit(Limit::Own(Budget::bytes(setting.bytes()?)))?,
            "max_entries" => limit(Limit::Own(Budget::entries(setting.count(0)?)))?,
            "budget" => limit(Limit::Shared(setting.as_name()?))?,
            "policy" => self.policy = Some(setting.as_name()?),
            "memory_tier" => self.tier = Some(setting.as_name()?),
            "time_to_live" => self.time_to_live = Some(setting.duration()?),
            "time_to_idle" => self.time_to_idle = Some(setting.duration()?),
            "initial_capacity" => self.initial_capacity = Some(setting.count(0)?),
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn budget<'a>(&'a self, config: &'a Config) -> Result<Option<&'a Budget>> {
        match &self.limit {
            None => Ok(None),
            Some(Limit::Own(budget)) => Ok(Some(budget)),
            Some(Limit::Shared(name)) => name.choice(&config.budgets).map(Some),
        }
    }

    fn check(&self, config: &Config) -> Result<()> {
        self.budget(config)?;
        self.tier.iter().try_for_each(|name| name.choice(&config.tiers).map(drop))?;
        self.policy.iter().try_for_each(|name| name.choice(&config.policies).map(drop))
    }
}

impl TableConfig {
    pub(super) fn read(section: &Setting) -> Result<Self> {
        let mut table = Self {
            section: section.clone(),
            memory: MemoryConfig::default(),
            loading: None,
            chunk_rows: None,
            preload_threads: None,
            max_absent: None,
            watch: false,
            max_staleness: None,
            serve_stale_for: None,
            snapshots: false,
            snapshot_every: None,
            snapshot_store: None,
        };
        let (mut unwatched, mut unsaved) = (None, None);
        for setting in section.section()? {
            match setting.key.as_str() {
                "loading" => table.loading = Some(setting.choice(LOADINGS)?),
                "chunk_rows" => table.chunk_rows = Some(setting.count(1)?),
                "preload_threads" => table.preload_threads = Some(setting.count(1)?),
                "max_absent" => table.max_absent = Some(setting.count(0)?),
                "watch" if setting.flag()? => table.watch = true,
                "watch" => unwatched = Some(setting),
                "max_staleness" => table.max_staleness = Some(setting.duration()?),
                "serve_stale_for" => table.serve_stale_for = Some(setting.duration()?),
                "snapshots" if setting.flag()? => table.snapshots = true,
                "snapshots" => unsaved = Some(setting),
                "snapshot_every" => table.snapshot_every = Some(setting.duration()?),
                "snapshot_store" => table.snapshot_store = Some(setting.as_name()?),
                _ if table.memory.apply(setting)? => {}
                _ => {
                    return Err(setting.unknown(&format!(
                        "{MEMORY_SETTINGS}, loading, chunk_rows, preload_threads, max_absent, \
                         watch, max_staleness, serve_stale_for, snapshots, snapshot_every and \
                         snapshot_store"
                    )));
                }
            }
        }
        let needs = [
            (unwatched, table.max_staleness.is_some(), "max_staleness"),
            (unwatched, table.snapshots, "snapshots"),
            (unwatched.or(unsaved), table.snapshot_every.is_some(), "snapshot_every"),
            (unwatched.or(unsaved), table.snapshot_store.is_some(), "snapshot_store"),
        ];
        match needs.into_iter().find_map(|(off, is_set, by)| Some((off.filter(|_| is_set)?, by))) {
            Some((off, by)) => Err(off.error(format!("is false, and {by} needs it to be true"))),
            None => Ok(table),
        }
    }
}

impl SetConfig {
    pub(super) fn read(section: &Setting) -> Result<Self> {
        let mut set = Self { section: Some(section.clone()), ..Self::default() };
        for setting in section.section()? {
            match setting.key.as_str() {
                "store" => set.store = Some(setting.as_name()?),
                "max_store_size" if setting.bytes()? == 0 => {
                    return Err(setting.error("must be above 0; leave it out for no bound"));
                }
                "max_store_size" => set.max_store_size = Some(setting.bytes()?),
                "shared" => set.shared = setting.flag()?,
                "max_staleness" => set.max_staleness = Some(setting.duration()?),
                "codec" => {
                    set.uses_bincode = setting.choice([("msgpack", false), ("bincode", true)])?
                }
                _ if set.memory.apply(setting)? => {}
                _ => {
                    let known = format!(
                        "{MEMORY_SETTINGS}, store, max_store_size, codec, shared and max_staleness"
                    );
                    return Err(setting.unknown(&known));
                }
            }
        }
        Ok(set)
    }
}
