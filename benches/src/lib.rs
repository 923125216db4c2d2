//! The programs that measure and try Daytank.
//!
//! | Folder | Command | Gives |
//! |---|---|---|
//! | `benchmarks` | `bench` | Figures, against their bars |
//! | `experiment` | `experiment` | A report that compares the loading strategies |
//! | `scenario` | `scenario` | A report on a server and its clients |
//! | `torture` | `torture` | A verdict on the promises, under faults |
//! | `support` | | The data, timing and reports that those share |

mod benchmarks;
mod demo;
mod experiment;
mod gen_data;
#[cfg(feature = "remote")]
mod scenario;
mod support;
#[cfg(all(unix, feature = "remote"))]
mod torture;

use anyhow::Result;
pub use benchmarks::{Benchmark, Options};
pub use support::{
    accounts, child, connection, data, progress, report, results, rounds, transfers, zipf,
};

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
    /// Generate a SQLite table, show how each loading strategy starts and reads, and sum it
    /// while another process makes transfers.
    Demo(demo::Args),
    /// Compare the loading strategies and a plain Diesel load, and write a report.
    Experiment(experiment::Args),
    /// One process of `experiment`.
    #[command(hide = true)]
    ExperimentJob(experiment::JobArgs),
    /// The server of `bench remote`.
    #[cfg(feature = "remote")]
    #[command(hide = true)]
    RemoteServer(benchmarks::remote::ServerArgs),
    /// A service or the server of `bench fleet`.
    #[cfg(feature = "remote")]
    #[command(hide = true)]
    FleetMember(benchmarks::fleet::member::Args),
    /// One side of `bench growth`.
    #[command(hide = true)]
    GrowthSide(benchmarks::growth::SideArgs),
    /// Run a server and client processes as scenario files say, and check that no update is lost.
    #[cfg(feature = "remote")]
    Scenario(scenario::Args),
    /// A client of `scenario`.
    #[cfg(feature = "remote")]
    #[command(hide = true)]
    ScenarioClient,
    /// One side of `bench load` or `bench restart`.
    #[command(hide = true)]
    LoadSide(benchmarks::load::side::Args),
    /// The writer of `bench queries`.
    #[command(hide = true)]
    QueriesWriter(benchmarks::queries::bank::WriterArgs),
    /// The writer of `bench coherence`.
    #[cfg(feature = "peers")]
    #[command(hide = true)]
    PacedWriter(benchmarks::coherence::writer::PacedArgs),
    /// The writer of `bench busy` and of the demo.
    #[command(hide = true)]
    Transfers(transfers::Args),
    /// Read and write from many processes under faults, and check the history against the promises.
    #[cfg(all(unix, feature = "remote"))]
    Torture(torture::Args),
    /// One process of `torture`.
    #[cfg(all(unix, feature = "remote"))]
    #[command(hide = true)]
    TortureWorker(torture::worker::Args),
}

impl Command {
    /// Carries the command out.
    pub fn run(self) -> Result<()> {
        match self {
            Command::Bench { benchmark, options } => benchmark.run(&options),
            Command::GenData(args) => gen_data::run(&args),
            Command::Demo(args) => demo::run(&args),
            Command::Experiment(args) => experiment::run(&args),
            Command::ExperimentJob(args) => args.run(),
            #[cfg(feature = "remote")]
            Command::RemoteServer(args) => args.run(),
            #[cfg(feature = "remote")]
            Command::FleetMember(args) => args.run(),
            Command::GrowthSide(args) => args.run(),
            #[cfg(feature = "remote")]
            Command::Scenario(args) => scenario::run(&args),
            #[cfg(feature = "remote")]
            Command::ScenarioClient => scenario::client::run(),
            Command::LoadSide(args) => args.run(),
            Command::Transfers(args) => args.run(),
            Command::QueriesWriter(args) => args.run(),
            #[cfg(feature = "peers")]
            Command::PacedWriter(args) => args.run(),
            #[cfg(all(unix, feature = "remote"))]
            Command::Torture(args) => torture::run(&args),
            #[cfg(all(unix, feature = "remote"))]
            Command::TortureWorker(args) => args.run(),
        }
    }
}
