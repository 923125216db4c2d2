//! Daytank's benchmarks, its demo and the data they run on.
//!
//! A benchmark is one module with a clap `Args` and a `run` that returns a [`report::Report`], and
//! one variant of [`Benchmark`]. One that needs another cache is behind the `peers` feature.

pub mod accounts;
pub mod child;
#[cfg(feature = "peers")]
mod coherence;
pub mod connection;
pub mod data;
mod demo;
mod experiment;
mod gen_data;
mod growth;
#[cfg(feature = "peers")]
mod hits;
mod load;
mod objects;
pub mod progress;
#[cfg(feature = "remote")]
mod remote;
pub mod report;
mod restart;
pub mod results;
pub mod rounds;
#[cfg(feature = "remote")]
mod scenario;
#[cfg(all(unix, feature = "remote"))]
mod torture;
#[cfg(feature = "peers")]
mod traces;
pub mod zipf;

use anyhow::Result;
use daytank_testkit::Backend;

/// The command line.
#[derive(Debug, clap::Parser)]
#[command(bin_name = "cargo xtask")]
pub enum Command {
    /// Measure, and compare each figure with its bar and goal.
    Bench {
        /// What to measure.
        #[command(subcommand)]
        benchmark: Benchmark,
        /// What every benchmark takes.
        #[command(flatten)]
        options: Options,
    },
    /// Fill four wide tables with seeded rows, or remove those rows.
    GenData(gen_data::Args),
    /// Generate a SQLite table, and show how each loading strategy starts and reads.
    Demo(demo::Args),
    /// Compare the loading strategies and a plain Diesel load, and write a report.
    Experiment(experiment::Args),
    /// One process of `experiment`.
    #[command(hide = true)]
    ExperimentJob(experiment::JobArgs),
    /// The server of `bench remote`.
    #[cfg(feature = "remote")]
    #[command(hide = true)]
    RemoteServer(remote::ServerArgs),
    /// One side of `bench growth`.
    #[command(hide = true)]
    GrowthSide(growth::SideArgs),
    /// Run a server and client processes as scenario files say, and check that no update is lost.
    #[cfg(feature = "remote")]
    Scenario(scenario::Args),
    /// A client of `scenario`.
    #[cfg(feature = "remote")]
    #[command(hide = true)]
    ScenarioClient,
    /// One side of `bench load` or `bench restart`.
    #[command(hide = true)]
    LoadSide(load::SideArgs),
    /// The writer of `bench coherence`.
    #[cfg(feature = "peers")]
    #[command(hide = true)]
    PacedWriter(coherence::writer::PacedArgs),
    /// Read and write from many processes under faults, and check the history against the promises.
    #[cfg(all(unix, feature = "remote"))]
    Torture(torture::Args),
    /// One process of `torture`.
    #[cfg(all(unix, feature = "remote"))]
    #[command(hide = true)]
    TortureWorker(torture::worker::Args),
}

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
    /// The object cache with ten times its memory budget, against a plain LRU and foyer.
    Objects(objects::Args),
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

impl Command {
    /// Carries the command out.
    pub fn run(self) -> Result<()> {
        match self {
            Command::Bench { benchmark, options } => benchmark.run(&options)?.print(options.json),
            Command::GenData(args) => gen_data::run(&args),
            Command::Demo(args) => demo::run(&args),
            Command::Experiment(args) => experiment::run(&args),
            Command::ExperimentJob(args) => args.run(),
            #[cfg(feature = "remote")]
            Command::RemoteServer(args) => args.run(),
            Command::GrowthSide(args) => args.run(),
            #[cfg(feature = "remote")]
            Command::Scenario(args) => scenario::run(&args),
            #[cfg(feature = "remote")]
            Command::ScenarioClient => scenario::client::run(),
            Command::LoadSide(args) => args.run(),
            #[cfg(feature = "peers")]
            Command::PacedWriter(args) => args.run(),
            #[cfg(all(unix, feature = "remote"))]
            Command::Torture(args) => torture::run(&args),
            #[cfg(all(unix, feature = "remote"))]
            Command::TortureWorker(args) => args.run(),
        }
    }
}

impl Benchmark {
    fn run(self, options: &Options) -> Result<report::Report> {
        match self {
            Benchmark::Load(recipe) => load::run(recipe, options),
            Benchmark::Growth(recipe) => growth::run(recipe, options),
            #[cfg(feature = "peers")]
            Benchmark::Hits(args) => hits::run(&args, options),
            #[cfg(feature = "peers")]
            Benchmark::Coherence(args) => coherence::run(&args, options),
            #[cfg(feature = "remote")]
            Benchmark::Remote(args) => remote::run(&args, options),
            Benchmark::Restart(recipe) => restart::run(recipe, options),
            Benchmark::Objects(args) => objects::run(&args, options),
            #[cfg(feature = "peers")]
            Benchmark::Traces(args) => traces::run(&args, options),
        }
    }
}
