//! Preloading one table, by the number of threads and by the size of a chunk.

use std::time::Instant;

use anyhow::Result;
use daytank::{DaytankBuilder, TableBuilder};

use super::args::ascending;
use super::job::{Job, Readings};
use super::reader::Source;
use super::{Design, Sizes, Strategy, Trial, counted};
use crate::child::peak_rss;
use crate::data::Position;
use crate::results::{Case, Chart, Quantity, Section};

pub(super) const BY_THREADS: Design = Design {
    section: || {
        let varied = "The plain load has one thread.";
        section("Preload by threads", varied, "threads")
    },
    quantities: QUANTITIES,
    sizes: Sizes::Largest,
    fresh: true,
    trials: |args, _| trials(&args.threads, 1, |threads| counted(threads, "thread")),
    measure: |job, _| {
        // The threads are held below the size of the pool.
        let builder = job.builder().pool_size(job.setting.max(9) + 1);
        measure(job, builder.threads(job.setting as usize), |table| table)
    },
};

pub(super) const BY_CHUNK: Design = Design {
    section: || {
        let varied = "Threads are at their default. The plain load is one chunk of every row.";
        section("Preload by chunk size", varied, "rows in a chunk")
    },
    quantities: QUANTITIES,
    sizes: Sizes::Largest,
    fresh: true,
    trials: |args, rows| trials(&args.chunks, rows, |rows| counted(rows, "row")),
    measure: |job, _| measure(job, job.builder(), |table| table.chunk_rows(job.setting as usize)),
};

const QUANTITIES: &[Quantity] = &[TIME, STATEMENTS, PEAK_MEMORY];
const TIME: Quantity = Quantity::new("time", "ms");
const STATEMENTS: Quantity = Quantity::new("statements", "");
const PEAK_MEMORY: Quantity = Quantity::new("peak memory", "MB");

fn section(title: &str, varied: &str, across: &str) -> Section {
    let description = format!(
        "A fresh process connects and preloads one table of the largest size. KeysFirst preloads \
         only keys and accounts, and Lazy and Off have no preload. {varied}"
    );
    let section = Section::new(title, description);
    section.chart(Chart::lines(TIME, across)).chart(Chart::lines(PEAK_MEMORY, across))
}

fn trials(settings: &[u32], of_plain_load: u32, label: fn(u32) -> String) -> Vec<Trial> {
    let each = |strategies, setting: u32| {
        Trial::each(strategies, setting, Case::at(setting.into(), label(setting)))
    };
    let mut trials = Vec::new();
    for setting in ascending(settings.iter().copied().chain([of_plain_load])) {
        if setting == of_plain_load {
            trials.extend(each(&[Strategy::Plain][..], setting));
        }
        if settings.contains(&setting) {
            trials.extend(each(
                &[Strategy::Background, Strategy::Full, Strategy::KeysFirst],
                setting,
            ));
        }
    }
    trials
}

fn measure(
    job: &Job,
    builder: DaytankBuilder,
    tune: impl FnOnce(TableBuilder<Position>) -> TableBuilder<Position>,
) -> Result<Readings> {
    let (mut readings, start) = (Readings::default(), Instant::now());
    let source = Source::open_with(job, builder)?;
    let table = source.start_with(tune)?;
    table.settle()?;
    readings.add_time(TIME, start.elapsed());
    readings.add(STATEMENTS, table.work().statements as f64);
    readings.add(PEAK_MEMORY, peak_rss()? as f64 / 1e6);

    let expected = job.expected::<Position>()?;
    if job.strategy == Strategy::KeysFirst {
        // This is answered from the preloaded keys, without loading the whole table to check them.
        let account = crate::data::account(0);
        expected.check_account(&account, &table.get_by(&account)?)?;
    } else {
        table.fill(job)?;
        expected.check_all(&table.get_all()?)?;
    }
    // The process is about to end, and freeing the rows one by one would only delay that.
    std::mem::forget(table);
    Ok(readings)
}
