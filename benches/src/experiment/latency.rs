//! How long a read takes while the table is being loaded.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::job::{Job, Readings, timed};
use super::reader::{Reader, Source};
use super::{Design, Sizes, Strategy, Trial, counted};
use crate::data::{Expected, Position};
use crate::results::{Chart, Quantity, Section};
use crate::rounds::{joined, quantile};

pub(super) const DESIGN: Design = Design {
    section,
    quantities: [DURING, AFTER].as_flattened(),
    sizes: Sizes::SmallestAndLargest,
    fresh: false,
    trials: |_, rows| {
        // The plain load comes last, so that the columns that it lacks come first.
        let (plain, others) = Strategy::READING.split_at(1);
        Trial::each(&[others, plain].concat(), 0, counted(rows, "row"))
    },
    measure,
};

/// The median, the 99th percentile, the slowest, the number of reads and their statements.
type Latencies = [Quantity; 5];

const DURING: Latencies = [
    Quantity::new("p50 while loading", "µs"),
    Quantity::new("p99 while loading", "µs"),
    Quantity::new("slowest while loading", "µs"),
    Quantity::new("reads while loading", ""),
    Quantity::new("statements while loading", ""),
];
const AFTER: Latencies = [
    Quantity::new("p50 afterwards", "µs"),
    Quantity::new("p99 afterwards", "µs"),
    Quantity::new("slowest afterwards", "µs"),
    Quantity::new("reads afterwards", ""),
    Quantity::new("statements afterwards", ""),
];

/// Without a pause the reader would take a core from the load, and hits would swamp the count.
const PAUSE: Duration = Duration::from_millis(1);

fn section() -> Section {
    let description = "One thread gets a random key, with a pause of a millisecond before the \
        next, while the whole table loads and then with nothing else running. The load is \
        Background's preload, Full's reload, or else another thread's get_all. A plain load \
        answers nothing until it ends. A long stall is only one read, so look at the slowest too. \
        The statements are those of the reads, and of the batches of KeysFirst's get_all.";
    let charts = [DURING[0], DURING[1], DURING[2], AFTER[0], AFTER[1]].map(Chart::bars);
    charts.into_iter().fold(Section::new("Read latency", description), Section::chart)
}

fn measure(job: &Job, random: &mut fastrand::Rng) -> Result<Readings> {
    let (expected, source) = (job.expected::<Position>()?, Source::open(job)?);
    let table = source.start::<Position>()?;
    let mut probe =
        Probe { job, table: &table, expected: &expected, readings: Readings::default() };
    // How many keys are drawn during the load varies, so they have a generator of their own.
    let mut during = random.fork();

    if job.strategy != Strategy::Plain {
        thread::scope(|scope| {
            let load = scope.spawn(|| match (job.strategy, &table) {
                (Strategy::Background, _) => table.settle().map(|()| None),
                (Strategy::Full, Reader::Cache(cache)) => Ok(cache.reload().map(|()| None)?),
                // Its one connection is the reader's.
                (Strategy::NoCache, _) => {
                    Ok(Some(Source::open(job)?.start::<Position>()?.get_all()?.to_vec()))
                }
                _ => Ok(Some(table.get_all()?.to_vec())),
            });
            probe.read(DURING, &mut during, |_| load.is_finished())?;
            joined(load)?.map_or(Ok(()), |rows| expected.check_all(&rows))
        })?;
    }
    probe.read(AFTER, random, |reads| reads == job.keys as usize)?;
    Ok(probe.readings)
}

struct Probe<'a> {
    job: &'a Job,
    table: &'a Reader<Position>,
    expected: &'a Expected,
    readings: Readings,
}

impl Probe<'_> {
    /// Reads at least once, and until `is_done` says so of the number of reads.
    fn read(
        &mut self,
        quantities: Latencies,
        random: &mut fastrand::Rng,
        is_done: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let (mut times, before) = (Vec::new(), self.table.work().lookups);
        while times.is_empty() || !is_done(times.len()) {
            let key = random.i64(1..=self.job.rows.into());
            let (row, time) = timed(|| self.table.get(key))?;
            times.push(time.as_secs_f64() * 1e6);
            self.expected.check_keys(&[key], &[row])?;
            thread::sleep(PAUSE);
        }
        let [p50, p99, slowest] = [0.5, 0.99, 1.0].map(|share| quantile(times.clone(), share));
        let statements = (self.table.work().lookups - before) as f64;
        let values = [p50, p99, slowest, times.len() as f64, statements];
        quantities.into_iter().zip(values).for_each(|(it, value)| self.readings.add(it, value));
        Ok(())
    }
}
