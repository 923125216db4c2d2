//! The benchmarks proper, each with bars to meet.
//!
//! A benchmark is one module with a clap `Args` and a `run` that returns a [`report::Report`], and
//! one variant of [`Benchmark`]. One that needs another cache is behind the `peers` feature.

mod busy;
#[cfg(feature = "peers")]
pub(crate) mod coherence;
#[cfg(feature = "remote")]
pub(crate) mod fleet;
pub(crate) mod growth;
#[cfg(feature = "peers")]
mod hits;
pub(crate) mod load;
mod objects;
pub(crate) mod queries;
#[cfg(feature = "remote")]
pub(crate) mod remote;
pub(crate) mod restart;
mod runs;
#[cfg(feature = "peers")]
mod traces;

use anyhow::Result;
use daytank_testkit::Backend;

use crate::{child, data, report};

/// The benchmarks.
#[derive(Debug, clap::Subcommand)]
pub enum Benchmark {
    /// Start-up time and peak memory, against plain Diesel.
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
    /// Start-up time from a snapshot, against plain Diesel and a cold start.
    Restart(data::Recipe),
    /// Services that start at once: cold, from a shared snapshot, and through a server.
    #[cfg(feature = "remote")]
    Fleet(fleet::Args),
    /// Hit ratios of the default table policy, LRU, quick_cache and moka.
    #[cfg(feature = "peers")]
    Traces(traces::Args),
}

/// The options of every benchmark.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The database to run on, as a throwaway instance: sqlite, postgres, mysql or mariadb.
    #[arg(long, global = true, default_value_t = Backend::Sqlite)]
    pub backend: Backend,
    /// How many times each side is measured. The median counts.
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// How many times the whole benchmark runs, each in a fresh process. Several give ranges.
    #[arg(long, global = true, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    pub runs: u32,
    /// Be one of those runs.
    #[arg(long, global = true, hide = true)]
    one_run: bool,
    /// End the output with the figures as one line of JSON.
    #[arg(long, global = true)]
    pub json: bool,
}

impl Benchmark {
    pub(crate) fn run(self, options: &Options) -> Result<()> {
        match options.runs {
            _ if options.one_run => child::answer(&self.measure(options)?),
            1 => self.measure(options)?.print(options.json),
            count => runs::repeat(count)?.print(options.json),
        }
    }

    fn measure(self, options: &Options) -> Result<report::Report> {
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
            #[cfg(feature = "remote")]
            Benchmark::Fleet(args) => fleet::run(&args, options),
            Benchmark::Busy(args) => busy::run(&args, options),
            Benchmark::Objects(args) => objects::run(&args, options),
            #[cfg(feature = "peers")]
            Benchmark::Traces(args) => traces::run(&args, options),
        }
    }
}
