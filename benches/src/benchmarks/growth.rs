//! `bench growth`: whether a row costs more time or memory in a table of ten times the size.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use daytank::{Daytank, Loading};
use serde::{Deserialize, Serialize};

use crate::data::{self, Expected, POSITIONS, Position, Recipe, digest};
use crate::report::{Report, Target};
use crate::rounds::{in_turn, median};
use crate::{Options, child};

const FACTOR: u32 = 10;

pub(crate) fn run(recipe: Recipe, options: &Options) -> Result<Report> {
    let sizes = [recipe.rows, recipe.rows.checked_mul(FACTOR).context("--rows is too large")?];
    let side = |rows| -> Result<_> {
        let database = data::database(options.backend, &[&POSITIONS], Recipe { rows, ..recipe })?;
        let expected = Expected::of::<Position>(database.url(), rows)?.digest();
        Ok(move || {
            let sample: Sample = child::ask(&["growth-side", database.url()])?;
            ensure!(sample.digest == expected, "the rows differ from plain Diesel's");
            Ok(sample)
        })
    };
    let (mut small, mut large) = (side(sizes[0])?, side(sizes[1])?);
    let samples = in_turn(options.rounds, [("small", &mut small), ("large", &mut large)])?;

    let title = format!("Preloading {} and {} rows from {}", sizes[0], sizes[1], options.backend);
    let mut report = Report::new(title);
    let [small, large] = [0, 1].map(|side| {
        let (rows, samples) = (sizes[side], &samples[side]);
        let time = median(samples, |sample| sample.seconds) / f64::from(rows);
        let memory = median(samples, |sample| sample.bytes as f64) / f64::from(rows);
        report.measurement(format!("{rows} rows, time"), time * 1e6, "µs a row");
        report.measurement(format!("{rows} rows, peak memory"), memory, "bytes a row");
        (time, memory)
    });
    let target = Target::AtMost { bar: 1.3, goal: 1.0 };
    report.figure("time_per_row_ratio", large.0 / small.0, target);
    report.figure("memory_per_row_ratio", large.1 / small.1, target);
    Ok(report)
}

/// One preload, in a process of its own.
#[derive(Debug, clap::Args)]
pub struct SideArgs {
    url: String,
}

#[derive(Deserialize, Serialize)]
struct Sample {
    seconds: f64,
    bytes: u64,
    digest: u64,
}

impl SideArgs {
    pub(crate) fn run(&self) -> Result<()> {
        // Connecting and the program's own memory would count for more in the small table's rows.
        let cache = Daytank::open(&self.url)?;
        let (before, start) = (child::peak_rss()?, Instant::now());
        let table = cache.table::<Position>().loading(Loading::Full).build()?;
        let (seconds, bytes) = (start.elapsed().as_secs_f64(), child::peak_rss()? - before);
        let digest = digest(table.get_all()?.iter());
        // The process is about to end, and freeing the rows one by one would only delay that.
        std::mem::forget(table);
        child::answer(&Sample { seconds, bytes, digest })
    }
}
