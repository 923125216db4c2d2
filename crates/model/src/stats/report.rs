use std::io;

use crate::{Result, TableStats};

/// Writes statistics out in some format.
pub trait Printer: Send + Sync + 'static {
    /// Writes `statistics` to `out`. A failure is an [`ErrorKind::Printing`](crate::ErrorKind).
    fn print(&self, statistics: &Statistics, out: &mut dyn io::Write) -> Result<()>;

    /// Whether it prints [`ObjectStats::keys`], which take a scan of the store to gather.
    fn lists_keys(&self) -> bool {
        false
    }
}

/// The statistics of some caches, as a plain value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// The table caches and query caches.
    pub tables: Vec<TableStats>,
    /// The object caches.
    pub objects: Vec<ObjectStats>,
}

/// What an object cache holds, and what it has done since it was opened or cleared.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectStats {
    /// The name of the cache set.
    pub name: String,
    /// Objects in memory now.
    pub in_memory: u64,
    /// Objects in the store now, and not in memory.
    pub in_store: u64,
    /// Reads answered from memory.
    pub memory_hits: u64,
    /// Reads answered from the store.
    pub store_hits: u64,
    /// Reads that found nothing.
    pub misses: u64,
    /// Objects moved out of memory to make room.
    pub spills: u64,
    /// Objects lost to expiry or to the bound on the store.
    pub evictions: u64,
    /// The cache's share of its budget, in the budget's unit.
    pub budget_used: u64,
    /// The bytes of value in the store, with the backups of objects in memory.
    pub store_bytes: u64,
    /// Every object, sorted by key, if that was asked for.
    pub keys: Option<Vec<KeyStats>>,
}

/// One object of an object cache.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyStats {
    /// Its key.
    pub key: String,
    /// How often it was read since it was put.
    pub accesses: u64,
    /// Whether it is in memory rather than in the store.
    pub in_memory: bool,
}

impl ObjectStats {
    /// The number of objects in both tiers.
    pub fn items(&self) -> u64 {
        self.in_memory + self.in_store
    }
}

impl KeyStats {
    /// The fields, in the order of their declaration.
    pub fn new(key: String, accesses: u64, in_memory: bool) -> Self {
        Self { key, accesses, in_memory }
    }
}

impl From<TableStats> for Statistics {
    fn from(table: TableStats) -> Self {
        Self { tables: vec![table], objects: Vec::new() }
    }
}

impl From<ObjectStats> for Statistics {
    fn from(objects: ObjectStats) -> Self {
        Self { tables: Vec::new(), objects: vec![objects] }
    }
}
