//! The benchmarks proper, each with bars to meet.
//!
//! A benchmark is one module with a clap `Args` and a `run` that returns a [`report::Report`], and
//! one variant of [`Benchmark`]. One that needs another cache is behind the `peers` feature.

mod busy;
#[cfg(feature = "peers")]
pub(crate) mod coherence;
pub(crate) mod growth;
#[cfg(feature = "peers")]
mod hits;
pub(crate) mod load;
mod objects;
pub(crate) mod queries;
#[cfg(feature = "remote")]
pub(crate) mod remote;
pub(crate) mod restart;
#[cfg(feature = "peers")]
mod traces;

use anyhow::Result;
use daytank_testkit::Backend;

use crate::{data, report};

/// The benchmarks.
#[derive(Debug, clap::Subcommand)]
pub enum Benchmark {
    /// Start-up time and peak memory, against a plain Diesel load.
    Load(data::Recipe),
    /// The time and memory that a row takes to preload, at ten times the rows.
    Growth(data::Recipe),
    /// Reads of rows in memory, against dashmap, quick_cache and moka.
    #[cfg(feature = "peers")]
    Hits(hits::Args),
    /// Staleness and database reads under outside writes, against moka with a time to live.
    #[cfg(feature = "peers")]
    Coherence(coherence::Args),
    /// Views, ranges and derived values, while another process makes transfers.
    Busy(busy::Args),
    /// The object cache with ten times its memory budget, against a plain LRU and foyer.
    Objects(objects::Args),
    /// Cached queries under outside writes, and their misses, against plain Diesel.
    Queries(queries::Args),
    /// A client's reads and writes, with its near cache and without.
    #[cfg(feature = "remote")]
    Remote(remote::Args),
    /// Start-up time from a snapshot, against a plain Diesel load.
    Restart(data::Recipe),
    /// Hit ratios of the default table policy, LRU, quick_cache and moka.
    #[cfg(feature = "peers")]
    Traces(traces::Args),
}

/// The options of every benchmark.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The database to run on, as a throwaway instance: sqlite, postgres or mariadb.
    #[arg(long, global = true, default_value_t = Backend::Sqlite)]
    pub backend: Backend,
    /// How many times each side is measured. The median counts.
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// End the output with the figures as one line of JSON.
    #[arg(long, global = true)]
    pub json: bool,
}

impl Benchmark {
    pub(crate) fn run(self, options: &Options) -> Result<report::Report> {
        match self {
            Benchmark::Load(recipe) => load::run(recipe, options),
            Benchmark::Growth(recipe) => growth::run(recipe, options),
            #[cfg(feature = "peers")]
            Benchmark::Hits(args) => hits::run(&args, options),
            #[cfg(feature = "peers")]
            Benchmark::Coherence(args) => coherence::run(&args, options),
            #[cfg(feature = "remote")]
            Benchmark::Remote(args) => remote::run(&args, options),
            Benchmark::Queries(args) => queries::run(&args, options),
            Benchmark::Restart(recipe) => restart::run(recipe, options),
            Benchmark::Busy(args) => busy::run(&args, options),
            Benchmark::Objects(args) => objects::run(&args, options),
            #[cfg(feature = "peers")]
            Benchmark::Traces(args) => traces::run(&args, options),
        }
    }
}
