//! Starting a program that needs four tables.

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use super::job::{Job, Readings};
use super::reader::{Reader, Source};
use super::{Design, Sizes, Strategy, Trial, counted};
use crate::benchmarks::restart::CHANGE_EVERY;
use crate::child::peak_rss;
use crate::data::{Model, for_each_model};
use crate::results::{Chart, Quantity, Section};

pub(super) const DESIGN: Design = Design {
    section,
    quantities: &[READY, READY_STATEMENTS, READY_MEMORY, LOADED, LOADED_STATEMENTS, PEAK_MEMORY],
    sizes: Sizes::Each,
    fresh: true,
    trials: |_, rows| {
        Trial::each(Strategy::value_variants(), 0, format!("4 tables of {}", counted(rows, "row")))
    },
    measure,
};

const READY: Quantity = Quantity::new("time to ready", "ms");
const READY_STATEMENTS: Quantity = Quantity::new("statements until ready", "");
const READY_MEMORY: Quantity = Quantity::new("peak memory until ready", "MB");
const LOADED: Quantity = Quantity::new("time to fully loaded", "ms");
const LOADED_STATEMENTS: Quantity = Quantity::new("statements until loaded", "");
const PEAK_MEMORY: Quantity = Quantity::new("peak memory", "MB");

fn section() -> Section {
    let description = "A fresh process connects and starts four tables. It is ready once each has \
        answered a get of a random key, and fully loaded once every row is in memory, which \
        KeysFirst and Lazy are brought to by get_all. No cache is the floor. A warm restart begins \
        from snapshots, with one row in 1,000 changed since.";
    let charts = [READY, LOADED, READY_MEMORY, PEAK_MEMORY].map(Chart::bars);
    charts.into_iter().fold(Section::new("Start-up", description), Section::chart)
}

fn measure(job: &Job, random: &mut fastrand::Rng) -> Result<Readings> {
    let (key, mut readings) = (random.i64(1..=job.rows.into()), Readings::default());
    let start = Instant::now();
    let source = Source::open(job)?;
    let tables = for_each_model!(|R| Box::new(source.start::<R>()?) as Box<dyn Table>);
    let checks = tables.iter().map(|table| table.answer(key)).collect::<Result<Vec<_>>>()?;
    let statements = || tables.iter().map(|table| table.statements() as f64).sum();
    readings.add_time(READY, start.elapsed());
    readings.add(READY_STATEMENTS, statements());
    readings.add(READY_MEMORY, peak_rss()? as f64 / 1e6);
    if job.strategy.holds_rows() {
        tables.iter().try_for_each(|table| table.load(job))?;
        readings.add_time(LOADED, start.elapsed());
        readings.add(LOADED_STATEMENTS, statements());
    }
    readings.add(PEAK_MEMORY, peak_rss()? as f64 / 1e6);

    checks.into_iter().try_for_each(|check| check(job))?;
    // Closing would free millions of rows one by one, and replace the snapshots.
    std::mem::forget(tables);
    Ok(readings)
}

/// Checks a table's answers, once the clock has stopped.
type Check<'a> = Box<dyn FnOnce(&Job) -> Result<()> + 'a>;

/// A [`Reader`] of any model.
trait Table {
    fn answer(&self, key: i64) -> Result<Check<'_>>;
    fn load(&self, job: &Job) -> Result<()>;
    fn statements(&self) -> u64;
}

impl<R: Model> Table for Reader<R> {
    fn answer(&self, key: i64) -> Result<Check<'_>> {
        let row = self.get(key)?;
        Ok(Box::new(move |job| {
            let expected = job.expected::<R>()?;
            expected.check_keys(&[key], &[row])?;
            if job.strategy.holds_rows() {
                expected.check_all(&self.get_all()?)?;
            }
            if let (Strategy::WarmRestart, Reader::Cache(table)) = (job.strategy, self) {
                // The first answer may read a changed row that is being fetched anyway.
                let (read, most) = (table.stats().rows_loaded, job.rows / CHANGE_EVERY + 1);
                ensure!(read <= most.into(), "{} did not start from its snapshot", R::TABLE);
            }
            Ok(())
        }))
    }

    fn load(&self, job: &Job) -> Result<()> {
        self.fill(job)
    }

    fn statements(&self) -> u64 {
        self.work().statements
    }
}
