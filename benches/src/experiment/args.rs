//! The command line.

use std::path::PathBuf;

use clap::builder::RangedI64ValueParser;
use clap::value_parser;
use daytank_testkit::Backend;

use super::network::Network;
use super::{Experiment, Strategy};
use crate::data::Recipe;

/// Lists are separated by commas.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The database to run on, as a throwaway instance.
    #[arg(long, default_value_t = Backend::Sqlite)]
    pub(super) backend: Backend,
    /// Run only these experiments.
    #[arg(long, value_delimiter = ',')]
    pub(super) only: Vec<Experiment>,
    /// Measure only these strategies.
    #[arg(long, value_delimiter = ',')]
    pub(super) strategies: Vec<Strategy>,
    /// Default to tiny tables and one run, which checks the answers and measures nothing useful.
    #[arg(long)]
    quick: bool,
    /// The folder for the results [default: target/experiment/BACKEND-TIME].
    #[arg(long)]
    pub(super) out: Option<PathBuf>,
    #[command(flatten)]
    pub(super) network: Network,

    /// Processes for each trial. Where every run needs a fresh one, this multiplies the runs.
    #[arg(long, help_heading = "Repetitions", value_parser = positive())]
    #[arg(default_value = "3", default_value_if("quick", "true", "1"))]
    pub(super) processes: u32,
    /// Runs that are thrown away, before the measured ones.
    #[arg(long, help_heading = "Repetitions", value_parser = value_parser!(u32).range(..=MOST))]
    #[arg(default_value = "2", default_value_if("quick", "true", "0"))]
    pub(super) warm_ups: u32,
    /// Measured runs in each process.
    #[arg(long, help_heading = "Repetitions", value_parser = positive())]
    #[arg(default_value = "10", default_value_if("quick", "true", "1"))]
    pub(super) runs: u32,

    /// Rows in each table. Reads run at the smallest and largest size, and preloads at the largest.
    #[arg(long, help_heading = "Workload", value_delimiter = ',', value_parser = positive())]
    #[arg(default_value = "250000,500000,750000", default_value_if("quick", "true", "100,250"))]
    pub(super) rows: Vec<u32>,
    /// Accounts that the rows are spread over.
    #[arg(long, help_heading = "Workload", value_parser = positive())]
    #[arg(default_value = "1000", default_value_if("quick", "true", "40"))]
    pub(super) accounts: u32,
    /// The thread counts of the threads experiment.
    #[arg(long, help_heading = "Workload", value_delimiter = ',', default_value = "1,2,4")]
    #[arg(value_parser = value_parser!(u32).range(1..=64))]
    pub(super) threads: Vec<u32>,
    /// The chunk sizes of the chunks experiment.
    #[arg(long, help_heading = "Workload", value_delimiter = ',', value_parser = positive())]
    #[arg(default_value = "100,1000,10000,100000", default_value_if("quick", "true", "10,125"))]
    pub(super) chunks: Vec<u32>,
    /// The numbers of rows of the fetch-time experiment.
    #[arg(long, help_heading = "Workload", value_delimiter = ',', value_parser = positive())]
    #[arg(default_value = "1,10,100,1000,10000,100000")]
    #[arg(default_value_if("quick", "true", "1,200"))]
    pub(super) fetch: Vec<u32>,
    /// The percentages of the table that are read before get_all.
    #[arg(long, help_heading = "Workload", value_delimiter = ',', default_value = "0,50,90")]
    #[arg(value_parser = value_parser!(u32).range(..=100))]
    pub(super) read_before: Vec<u32>,
    /// Random keys in each run of the lookups and latency experiments.
    #[arg(long, help_heading = "Workload", value_parser = positive())]
    #[arg(default_value = "500", default_value_if("quick", "true", "20"))]
    pub(super) keys: u32,
    /// The same seed gives the same rows and the same random keys.
    #[arg(long, help_heading = "Workload", default_value_t = Recipe::STANDARD.seed)]
    pub(super) seed: u64,
}

/// Two numbers up to this can be added without overflow.
const MOST: i64 = 1_000_000_000;

fn positive() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=MOST)
}

impl Args {
    pub(super) fn recipe(&self, rows: u32) -> Recipe {
        Recipe { rows, accounts: self.accounts, seed: self.seed }
    }
}

/// The numbers in order, without repeats.
pub(super) fn ascending(numbers: impl IntoIterator<Item = u32>) -> Vec<u32> {
    std::collections::BTreeSet::from_iter(numbers).into_iter().collect()
}
