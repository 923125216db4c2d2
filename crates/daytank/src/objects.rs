//! Object caches, and the statistics of every cache.

use std::io::Write;

use daytank_manager::ObjectCacheBuilder;
use daytank_model::{Printer, Result, Statistics};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Daytank;

impl Daytank {
    /// Starts to build the object cache of the set `name`, which overflows to this database.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let cache = daytank::Daytank::sqlite(folder.path().join("app.db"))?;
    /// let totals = cache.objects::<Vec<u64>>("totals").max_memory(64 << 20).build()?;
    /// let compute = || -> daytank::Result<_> { Ok(vec![7, 9]) };
    /// assert_eq!(totals.get_or_insert_with("2026-Q4", compute)?, [7, 9]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn objects<T: Serialize + DeserializeOwned + 'static>(
        &self,
        name: &str,
    ) -> ObjectCacheBuilder<T> {
        let (cache, set) = (self.clone(), name.to_owned());
        let store = move || cache.config.store_of(&set)?.get(&cache.database);
        let builder = self.object_sets.builder(name, store).clock(self.clock.clone());
        self.config.apply_to_set(name, builder)
    }

    /// The name of the set that the configuration file chooses, or else `default`.
    pub fn default_set(&self) -> &str {
        &self.config.default_set
    }

    /// The totals of every open cache. They take no I/O.
    pub fn stats(&self) -> Statistics {
        let mut statistics = Statistics::default();
        statistics.tables = self.manager.stats();
        statistics.objects = self.object_sets.stats();
        statistics
    }

    /// Writes the statistics of every open cache with `printer`.
    pub fn print_stats_with(&self, printer: &dyn Printer, out: &mut dyn Write) -> Result<()> {
        let mut statistics = self.stats();
        if printer.lists_keys() {
            statistics.objects = self.object_sets.stats_with_keys()?;
        }
        printer
            .print(&statistics, out)
            .inspect_err(|error| log::error!("print failed: {}", error.chain()))
    }

    /// Writes them with the printer that the configuration file names, or else as text.
    pub fn print_stats(&self, out: &mut dyn Write) -> Result<()> {
        self.print_stats_with(self.config.printer()?, out)
    }
}
