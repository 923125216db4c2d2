//! Reading a whole table, after part of it has been read by key.

use anyhow::Result;

use super::args::ascending;
use super::job::{Job, Readings, timed};
use super::reader::Source;
use super::{Args, Design, Sizes, Strategy, Trial, counted};
use crate::data::Position;
use crate::results::{Chart, Quantity, Section};

pub(super) const DESIGN: Design = Design {
    section,
    quantities: &[START, EARLIER, FIRST, FIRST_STATEMENTS, SECOND, SECOND_STATEMENTS],
    sizes: Sizes::SmallestAndLargest,
    fresh: false,
    trials,
    measure,
};

const START: Quantity = Quantity::new("start", "ms");
const EARLIER: Quantity = Quantity::new("reading before", "ms");
const FIRST: Quantity = Quantity::new("first time", "ms");
const FIRST_STATEMENTS: Quantity = Quantity::new("statements, first time", "");
const SECOND: Quantity = Quantity::new("second time", "ms");
const SECOND_STATEMENTS: Quantity = Quantity::new("statements, second time", "");

fn section() -> Section {
    let description = "A table is started, a share of its rows is read by one get_many of random \
        keys, and get_all is called twice. Background's preload runs meanwhile. A strategy that \
        starts with every row, or never holds one, is the same after any share and is measured \
        once. The table shows what was paid before the first call.";
    Section::new("get_all", description).chart(Chart::bars(FIRST)).chart(Chart::bars(SECOND))
}

fn trials(args: &Args, rows: u32) -> Vec<Trial> {
    let rows = counted(rows, "row");
    let unaffected = [Strategy::Plain, Strategy::Full, Strategy::Off, Strategy::NoCache];
    let mut trials = Trial::each(&unaffected, 0, format!("{rows}, any share read before"));
    for percent in ascending(args.read_before.iter().copied()) {
        let learning = [Strategy::Background, Strategy::KeysFirst, Strategy::Lazy];
        trials.extend(Trial::each(&learning, percent, format!("{rows}, {percent}% read before")));
    }
    trials
}

fn measure(job: &Job, random: &mut fastrand::Rng) -> Result<Readings> {
    let count = u64::from(job.rows) * u64::from(job.setting) / 100;
    let (keys, mut readings) = (job.draw_keys(count.try_into()?, random), Readings::default());
    let (expected, source) = (job.expected::<Position>()?, Source::open(job)?);

    let (table, start) = timed(|| source.start::<Position>())?;
    let (earlier_rows, earlier) = timed(|| table.get_many(&keys))?;
    readings.add_time(START, start);
    readings.add_time(EARLIER, if keys.is_empty() { Default::default() } else { earlier });
    for (time, statements) in [(FIRST, FIRST_STATEMENTS), (SECOND, SECOND_STATEMENTS)] {
        let before = table.work().statements;
        let (rows, took) = timed(|| table.get_all())?;
        readings.add_time(time, took);
        readings.add(statements, (table.work().statements - before) as f64);
        expected.check_all(&rows)?;
    }
    // Checking these any sooner would give a preload a head start.
    expected.check_keys(&keys, &earlier_rows)?;
    Ok(readings)
}
