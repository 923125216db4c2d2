//! Reading by key and by account, for the first time and again.

use anyhow::Result;

use super::job::{Job, Readings, draw, timed};
use super::reader::{Reader, Source};
use super::{Design, Sizes, Strategy, Trial, counted};
use crate::data::{self, Position};
use crate::results::{Chart, Quantity, Section};

pub(super) const DESIGN: Design = Design {
    section,
    quantities: [COLD_GET, COLD_GET_BY, WARM_GET, WARM_GET_BY].as_flattened(),
    sizes: Sizes::SmallestAndLargest,
    fresh: false,
    trials: |_, rows| Trial::each(Strategy::READING, 0, counted(rows, "row")),
    measure,
};

/// The mean time of a call, and the statements for each.
type Cost = [Quantity; 2];

const COLD_GET: Cost = cost("get, cold", "statements per cold get");
const COLD_GET_BY: Cost = cost("get_by, cold", "statements per cold get_by");
const WARM_GET: Cost = cost("get, warm", "statements per warm get");
const WARM_GET_BY: Cost = cost("get_by, warm", "statements per warm get_by");

/// Few, so that the reads leave most of the table cold.
const ACCOUNTS: u32 = 20;

const fn cost(time: &'static str, statements: &'static str) -> Cost {
    [Quantity::new(time, "µs"), Quantity::new(statements, "")]
}

fn section() -> Section {
    let description = format!(
        "Straight after the start, random keys are read with get and then {ACCOUNTS} random \
         accounts with get_by: that is cold. Once any preload has ended, the same are read again: \
         that is warm. A sample is the mean of one run's calls. A preload's own statements are not \
         counted."
    );
    let charts = [COLD_GET, WARM_GET, COLD_GET_BY, WARM_GET_BY].map(|[time, _]| Chart::bars(time));
    charts.into_iter().fold(Section::new("Lookups", description), Section::chart)
}

fn measure(job: &Job, random: &mut fastrand::Rng) -> Result<Readings> {
    let keys = job.draw_keys(job.keys, random);
    let accounts: Vec<_> = draw(job.accounts, ACCOUNTS, random).map(data::account).collect();
    let (expected, source) = (job.expected::<Position>()?, Source::open(job)?);
    let (table, mut readings) = (source.start::<Position>()?, Readings::default());

    for (get, get_by) in [(COLD_GET, COLD_GET_BY), (WARM_GET, WARM_GET_BY)] {
        let rows = calls(&table, &keys, |key| table.get(*key), get, &mut readings)?;
        let lists = calls(&table, &accounts, |it| table.get_by(it), get_by, &mut readings)?;
        expected.check_keys(&keys, &rows)?;
        for (account, rows) in accounts.iter().zip(lists) {
            expected.check_account(account, &rows)?;
        }
        table.settle()?;
    }
    Ok(readings)
}

/// Makes a call with each argument, records the cost, and returns the answers.
fn calls<A, T>(
    table: &Reader<Position>,
    arguments: &[A],
    call: impl Fn(&A) -> Result<T>,
    [time, statements]: Cost,
    readings: &mut Readings,
) -> Result<Vec<T>> {
    let (mut answers, before) = (Vec::with_capacity(arguments.len()), table.work().lookups);
    let ((), took) =
        timed(|| arguments.iter().try_for_each(|it| call(it).map(|it| answers.push(it))))?;
    let count = arguments.len() as f64;
    readings.add(time, took.as_secs_f64() * 1e6 / count);
    readings.add(statements, (table.work().lookups - before) as f64 / count);
    Ok(answers)
}
