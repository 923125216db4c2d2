//! Load time against rows fetched, split into the database's part and the cache's.

use std::time::Duration;

use anyhow::Result;

use super::args::ascending;
use super::job::{Job, Readings, timed};
use super::reader::{Source, Work};
use super::{Design, Sizes, Strategy, Trial, counted};
use crate::data::Position;
use crate::results::{Case, Chart, Quantity, Section};

pub(super) const OF_TABLE: Design = Design {
    section: || {
        let what = "A fresh process loads every row of one table on one thread, so that the parts \
            add up. Background loads as Full does, and KeysFirst and Lazy load through get_all.";
        section("Loading a table", what)
    },
    quantities: QUANTITIES,
    sizes: Sizes::Each,
    fresh: true,
    trials: |_, rows| {
        trials(&[Strategy::Plain, Strategy::Full, Strategy::KeysFirst, Strategy::Lazy], rows)
    },
    measure: load_table,
};

pub(super) const OF_KEYS: Design = Design {
    section: || {
        let what = "One get_many of random keys from a table of the largest size, under each \
            strategy that starts without rows.";
        section("Fetching rows by key", what)
    },
    quantities: QUANTITIES,
    sizes: Sizes::Largest,
    fresh: false,
    trials: |args, rows| {
        let strategies = [Strategy::KeysFirst, Strategy::Lazy, Strategy::Off, Strategy::NoCache];
        let counts = ascending(args.fetch.iter().map(|count| rows.min(*count)));
        counts.into_iter().flat_map(|count| trials(&strategies, count)).collect()
    },
    measure: fetch_keys,
};

const QUANTITIES: &[Quantity] = &[TOTAL, DATABASE, CACHE, STATEMENTS];
const TOTAL: Quantity = Quantity::new("total time", "ms");
const DATABASE: Quantity = Quantity::new("database time", "ms");
const CACHE: Quantity = Quantity::new("cache time", "ms");
const STATEMENTS: Quantity = Quantity::new("statements", "");

fn section(title: &str, what: &str) -> Section {
    let description = format!(
        "{what} Database time is spent in statements, and includes decoding their rows. Cache time \
         is the rest: maps, indexes and bookkeeping."
    );
    let charts = [TOTAL, DATABASE, CACHE].map(|it| Chart::lines(it, "rows fetched"));
    charts.into_iter().fold(Section::new(title, description), Section::chart)
}

fn trials(strategies: &[Strategy], rows: u32) -> Vec<Trial> {
    Trial::each(strategies, rows, Case::at(rows.into(), counted(rows, "row")))
}

fn load_table(job: &Job, _: &mut fastrand::Rng) -> Result<Readings> {
    let source = Source::open_with(job, job.builder().threads(1))?;
    let (table, time) = timed(|| {
        let table = source.start::<Position>()?;
        table.fill(job).map(|()| table)
    })?;
    let readings = split(time, Work::default(), table.work());
    job.expected::<Position>()?.check_all(&table.get_all()?)?;
    // The process is about to end, and freeing the rows one by one would only delay that.
    std::mem::forget(table);
    Ok(readings)
}

fn fetch_keys(job: &Job, random: &mut fastrand::Rng) -> Result<Readings> {
    let (keys, source) = (job.draw_keys(job.setting, random), Source::open(job)?);
    let table = source.start::<Position>()?;
    let before = table.work();
    let (rows, time) = timed(|| table.get_many(&keys))?;
    job.expected::<Position>()?.check_keys(&keys, &rows)?;
    Ok(split(time, before, table.work()))
}

fn split(total: Duration, before: Work, after: Work) -> Readings {
    let (mut readings, database) = (Readings::default(), after.time - before.time);
    readings.add_time(TOTAL, total);
    readings.add_time(DATABASE, database);
    readings.add_time(CACHE, total.saturating_sub(database));
    readings.add(STATEMENTS, (after.statements - before.statements) as f64);
    readings
}
