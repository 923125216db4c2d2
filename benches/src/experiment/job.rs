//! What one child process is asked to measure.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use daytank::{Daytank, DaytankBuilder};
use serde::{Deserialize, Serialize};

use super::{Experiment, Strategy};
use crate::child;
use crate::data::{Expected, Model};
use crate::results::Quantity;

/// The hidden subcommand.
#[derive(Debug, clap::Args)]
pub struct JobArgs {
    json: String,
}

#[derive(Deserialize, Serialize)]
pub(super) struct Job {
    pub(super) experiment: Experiment,
    pub(super) strategy: Strategy,
    pub(super) setting: u32,
    pub(super) url: String,
    /// Holds the expected answers and the snapshots.
    pub(super) folder: PathBuf,
    pub(super) rows: u32,
    pub(super) accounts: u32,
    pub(super) keys: u32,
    pub(super) seed: u64,
    pub(super) runs: u32,
}

/// What one run measured, by the quantities' names.
#[derive(Default, Deserialize, Serialize)]
pub(super) struct Readings(pub(super) Vec<(String, f64)>);

pub(super) const SNAPSHOTS: &str = "snapshots.db";

/// Long enough for any statement or load, even over a very slow network.
pub(super) const PATIENCE: Duration = Duration::from_secs(24 * 3600);

impl JobArgs {
    pub(crate) fn run(&self) -> Result<()> {
        let job: Job = serde_json::from_str(&self.json)?;
        let (measure, mut seeds) = (job.experiment.design().measure, job.random());
        // Each run forks its generator, so that what one draws cannot shift the next one's keys.
        let runs = (0..job.runs).map(|_| measure(&job, &mut seeds.fork()));
        child::answer(&runs.collect::<Result<Vec<_>>>()?)
    }
}

impl Job {
    /// Runs the job in a fresh process, and returns each run's readings.
    pub(super) fn ask(&self) -> Result<Vec<Readings>> {
        child::ask(&["experiment-job", &serde_json::to_string(self)?])
    }

    pub(super) fn builder(&self) -> DaytankBuilder {
        let builder = Daytank::builder().url(&self.url).snapshot_file(self.folder.join(SNAPSHOTS));
        builder.statement_timeout(PATIENCE).connection_timeout(Duration::from_secs(120))
    }

    pub(super) fn expected<R: Model>(&self) -> Result<Expected> {
        Expected::open(&self.folder, R::TABLE)
    }

    /// Different keys in random order, as many as `count` or as the table has.
    pub(super) fn draw_keys(&self, count: u32, random: &mut fastrand::Rng) -> Vec<i64> {
        draw(self.rows, count, random).map(|number| i64::from(number) + 1).collect()
    }

    fn random(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }
}

impl Readings {
    pub(super) fn add(&mut self, quantity: Quantity, value: f64) {
        self.0.push((quantity.name().to_owned(), value));
    }

    /// Adds a time, in the quantity's unit.
    pub(super) fn add_time(&mut self, quantity: Quantity, time: Duration) {
        let nanoseconds = if quantity.unit() == "µs" { 1e3 } else { 1e6 };
        self.add(quantity, time.as_nanos() as f64 / nanoseconds);
    }
}

/// Up to `count` different numbers below `limit`, in random order.
pub(super) fn draw(
    limit: u32,
    count: u32,
    random: &mut fastrand::Rng,
) -> impl Iterator<Item = u32> + use<> {
    let mut numbers = random.choose_multiple(0..limit, count.min(limit) as usize);
    random.shuffle(&mut numbers);
    numbers.into_iter()
}

pub(super) fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed()))
}
