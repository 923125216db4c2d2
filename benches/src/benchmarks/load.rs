//! `bench load`: how soon a table answers and is fully loaded, and in how much memory.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use daytank::{Daytank, Loading};
use serde::{Deserialize, Serialize};

use crate::data::{self, POSITIONS, PlainLoad, Position, Recipe, digest};
use crate::report::{Report, Target};
use crate::rounds::{ensure_agreement, in_turn, median};
use crate::{Options, child};

pub(crate) fn run(recipe: Recipe, options: &Options) -> Result<Report> {
    let database = data::database(options.backend, &[&POSITIONS], recipe)?;
    let samples = compare(database.url(), recipe, &["daytank"], options)?;

    let [plain_time, time] =
        samples.each_ref().map(|side| median(side, |it| it.loaded.as_secs_f64()));
    let [plain_peak, peak] = samples.each_ref().map(|side| median(side, |it| it.peak_rss as f64));
    let first_get = median(&samples[1], |sample| sample.first_get.as_secs_f64());

    let mut report = Report::new(format!("Loading {} rows from {}", recipe.rows, options.backend));
    report.measurement("plain load", plain_time * 1e3, "ms");
    report.measurement("Daytank, fully loaded", time * 1e3, "ms");
    report.measurement("Daytank, first answer", first_get * 1e3, "ms");
    report.measurement("plain load, peak memory", plain_peak / 1e6, "MB");
    report.measurement("Daytank, peak memory", peak / 1e6, "MB");
    report.figure("preload_speedup", plain_time / time, Target::AtLeast { bar: 1.7, goal: 2.5 });
    report.figure("peak_memory_ratio", peak / plain_peak, Target::AtMost { bar: 0.8, goal: 0.5 });
    let target = Target::AtLeast { bar: 100.0, goal: 1000.0 };
    report.figure("first_get_speedup", plain_time / first_get, target);
    Ok(report)
}

/// Takes the plain load and Daytank's `side` in turn, and checks that they give the same rows.
pub(crate) fn compare(
    url: &str,
    recipe: Recipe,
    side: &[&str],
    options: &Options,
) -> Result<[Vec<Sample>; 2]> {
    let (key, accounts) = ((recipe.rows / 2 + 1).to_string(), recipe.accounts.to_string());
    let measure = |side: &[&str]| {
        child::ask::<Sample>(&[&["load-side"], side, &[url, &key, &accounts]].concat())
    };
    let samples = in_turn(
        options.rounds,
        [("plain load", &mut || measure(&["plain"])), ("Daytank", &mut || measure(side))],
    )?;
    ensure_agreement(&samples, |sample| sample.digest)?;
    Ok(samples)
}

/// One measurement, made in a process of its own.
#[derive(Debug, clap::Args)]
pub struct SideArgs {
    side: Side,
    url: String,
    first_key: i64,
    accounts: u32,
    /// Start from the snapshot in this file.
    #[arg(long)]
    snapshots: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Side {
    Plain,
    Daytank,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Sample {
    pub(crate) first_get: Duration,
    pub(crate) loaded: Duration,
    /// The rows that came from the database.
    pub(crate) rows_loaded: u64,
    peak_rss: u64,
    digest: u64,
}

impl SideArgs {
    pub(crate) fn run(&self) -> Result<()> {
        child::answer(&match self.side {
            Side::Plain => self.plain()?,
            Side::Daytank => self.daytank()?,
        })
    }

    fn plain(&self) -> Result<Sample> {
        let start = Instant::now();
        let table = PlainLoad::run(&self.url)?;
        let (loaded, peak_rss) = (start.elapsed(), child::peak_rss()?);
        let digest = self.digest(
            table.by_id.get(&self.first_key),
            digest(table.by_id.values()),
            |account| Ok(digest(table.by_account.get(account).into_iter().flatten())),
        )?;
        let rows_loaded = table.by_id.len() as u64;
        // The process is about to end, and freeing the rows one by one would only delay that.
        std::mem::forget(table);
        Ok(Sample { first_get: loaded, loaded, rows_loaded, peak_rss, digest })
    }

    fn daytank(&self) -> Result<Sample> {
        let start = Instant::now();
        let builder = Daytank::builder().url(&self.url);
        let table = match &self.snapshots {
            Some(file) => builder.snapshot_file(file).open()?.table::<Position>().snapshots(),
            None => builder.open()?.table::<Position>(),
        };
        let table = table.loading(Loading::Background).build()?;
        let first = table.get(&self.first_key)?;
        let first_get = start.elapsed();
        ensure!(table.wait_loaded(Duration::from_secs(3600))?, "the table did not load in an hour");
        let (loaded, peak_rss) = (start.elapsed(), child::peak_rss()?);

        let (statements, rows_loaded) = (table.stats().statements_run(), table.stats().rows_loaded);
        let digest = self.digest(first.as_ref(), digest(table.get_all()?.iter()), |account| {
            Ok(digest(table.get_by(Position::BY_ACCOUNT, account)?.iter()))
        })?;
        ensure!(table.stats().statements_run() == statements, "a loaded table ran statements");
        std::mem::forget(table);
        Ok(Sample { first_get, loaded, rows_loaded, peak_rss, digest })
    }

    /// Covers the first answer, every row, and every account's rows.
    fn digest(
        &self,
        first: Option<&Arc<Position>>,
        all: u64,
        of_account: impl Fn(&str) -> Result<u64>,
    ) -> Result<u64> {
        let first = first.context("the first key has no row")?;
        let accounts = (0..self.accounts).map(|n| Ok((n, of_account(&data::account(n))?)));
        Ok(digest([(first, all, accounts.collect::<Result<Vec<_>>>()?)]))
    }
}
