//! `cargo xtask experiment`: every loading strategy against plain Diesel, at start-up and in reads.
//!
//! An experiment is a [`Design`]: the trials that it is made of, and how one run of a trial is
//! measured. `conductor` prepares the data and starts a process for each [`Job`].

mod args;
mod conductor;
mod get_all;
mod job;
mod latency;
mod load_time;
mod lookups;
mod method;
mod network;
mod preload;
mod reader;
mod stage;
mod startup;

use anyhow::Result;
pub(crate) use args::Args;
pub(crate) use conductor::run;
use daytank::Loading;
pub(crate) use job::JobArgs;
use job::{Job, Readings};
use serde::{Deserialize, Serialize};

use crate::results::{Case, Quantity, Section};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, clap::ValueEnum)]
enum Experiment {
    /// Four tables: time to ready and to fully loaded, and peak memory.
    Startup,
    /// A preload by its number of threads.
    Threads,
    /// A preload by its chunk size.
    Chunks,
    /// Loading a table, split into database time and cache time.
    LoadTime,
    /// Fetching rows by key, split in the same way.
    FetchTime,
    /// Reading the whole table, after reading part of it.
    GetAll,
    /// Reading by key and by account, cold and warm.
    Lookups,
    /// The latency of reads while the table loads.
    Latency,
}

/// A way to get at the rows.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, clap::ValueEnum)]
enum Strategy {
    Plain,
    Background,
    Full,
    KeysFirst,
    Lazy,
    Off,
    NoCache,
    WarmRestart,
}

struct Design {
    /// The experiment's part of the report, with nothing in it yet.
    section: fn() -> Section,
    /// Every quantity that `measure` may report.
    quantities: &'static [Quantity],
    sizes: Sizes,
    /// Whether each run needs a process of its own, as it measures a start or memory.
    fresh: bool,
    /// The trials on tables of this many rows.
    trials: fn(&Args, u32) -> Vec<Trial>,
    measure: fn(&Job, &mut fastrand::Rng) -> Result<Readings>,
}

/// Which of the table sizes an experiment runs at.
enum Sizes {
    Each,
    SmallestAndLargest,
    Largest,
}

/// One strategy in one case, which is one row of the report's table.
struct Trial {
    strategy: Strategy,
    /// The number that the experiment varies, such as the threads.
    setting: u32,
    case: Case,
}

impl Experiment {
    fn design(self) -> Design {
        match self {
            Self::Startup => startup::DESIGN,
            Self::Threads => preload::BY_THREADS,
            Self::Chunks => preload::BY_CHUNK,
            Self::LoadTime => load_time::OF_TABLE,
            Self::FetchTime => load_time::OF_KEYS,
            Self::GetAll => get_all::DESIGN,
            Self::Lookups => lookups::DESIGN,
            Self::Latency => latency::DESIGN,
        }
    }
}

impl Strategy {
    /// All but the warm restart, which differs from `Background` only in how it starts.
    const READING: &[Self] = &[
        Self::Plain,
        Self::Background,
        Self::Full,
        Self::KeysFirst,
        Self::Lazy,
        Self::Off,
        Self::NoCache,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain load",
            Self::Background => "Background",
            Self::Full => "Full",
            Self::KeysFirst => "KeysFirst",
            Self::Lazy => "Lazy",
            Self::Off => "Off",
            Self::NoCache => "no cache",
            Self::WarmRestart => "warm restart",
        }
    }

    /// Daytank's setting, or `None` for plain Diesel.
    fn loading(self) -> Option<Loading> {
        match self {
            Self::Plain | Self::NoCache => None,
            Self::Background | Self::WarmRestart => Some(Loading::Background),
            Self::Full => Some(Loading::Full),
            Self::KeysFirst => Some(Loading::KeysFirst),
            Self::Lazy => Some(Loading::Lazy),
            Self::Off => Some(Loading::Off),
        }
    }

    fn holds_rows(self) -> bool {
        !matches!(self, Self::Off | Self::NoCache)
    }
}

impl Sizes {
    /// `all` is in order.
    fn includes(&self, rows: u32, all: &[u32]) -> bool {
        match self {
            Self::Each => true,
            Self::SmallestAndLargest => [all.first(), all.last()].contains(&Some(&rows)),
            Self::Largest => all.last() == Some(&rows),
        }
    }
}

impl Trial {
    fn each(strategies: &[Strategy], setting: u32, case: impl Into<Case>) -> Vec<Self> {
        let case = case.into();
        strategies.iter().map(|&strategy| Self { strategy, setting, case: case.clone() }).collect()
    }
}

/// Such as "1 row" or "250,000 rows".
fn counted(count: u32, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count.into()), if count == 1 { "" } else { "s" })
}
