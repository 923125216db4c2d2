//! `bench coherence`: how stale a cache gets while another process writes, what it reads from the
//! database to stay fresh, and what being watched costs the writers.

mod staleness;
pub(crate) mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use daytank::{Daytank, Loading};
use daytank_testkit::Backend;
use diesel::prelude::*;
use parking_lot::Mutex;

use crate::Options;
use crate::connection::{AnyConnection, with_diesel};
use crate::data::{self, POSITIONS, PlainLoad, Position, Recipe, digest, positions};
use crate::report::{Report, Target};
use crate::rounds::{in_turn, median};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Rows in the table, all of which are read and written at random.
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..))]
    rows: u32,
    /// Rows that the other process writes in each round, at 200 a second.
    #[arg(long, default_value_t = 400, value_parser = clap::value_parser!(u32).range(1..))]
    writes: u32,
    /// Rows in the one statement of `bulk_throughput`, which is measured on PostgreSQL.
    #[arg(long, default_value_t = 300_000, value_parser = clap::value_parser!(u32).range(1..))]
    bulk_rows: u32,
}

const TIME_TO_LIVE: Duration = Duration::from_secs(1);

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let recipe = Recipe { rows: args.rows, ..Recipe::STANDARD };
    let database = || data::database(options.backend, &[&POSITIONS], recipe);
    let (unwatched, watched) = (database()?, database()?);
    let cache = Daytank::open(watched.url())?;
    cache.install_triggers::<Position>()?;
    let table = cache.table::<Position>().loading(Loading::Full).watch().build()?;

    let [moka, ours] = in_turn(
        options.rounds,
        [
            ("moka", &mut || {
                let moka = Moka::new(unwatched.url())?;
                let rows_read = || moka.rows_read.load(Ordering::Relaxed);
                staleness::measure(args, unwatched.url(), |key| moka.get(key), rows_read)
            }),
            ("Daytank", &mut || {
                let get = |key| table.get(&key)?.ok_or_else(|| anyhow!("row {key} is missing"));
                let mut sample =
                    staleness::measure(args, watched.url(), get, || table.stats().rows_loaded)?;
                // The change log's rows are read from the database too, one for each write.
                sample.rows_read += u64::from(args.writes);
                Ok(sample)
            }),
        ],
    )?;

    // The table goes on following the log meanwhile, as it would in service.
    let [unwatched_rate, watched_rate] = in_turn(
        options.rounds,
        [
            ("unwatched writes", &mut || writer::throughput(&unwatched, args.rows)),
            ("watched writes", &mut || {
                let rate = writer::throughput(&watched, args.rows)?;
                // Catching up must not fall into the other side's turn.
                cache.sync()?;
                Ok(rate)
            }),
        ],
    )?
    .map(|rates| median(&rates, |rate| *rate));
    let expected = digest(PlainLoad::run(watched.url())?.by_id.values());
    ensure!(digest(table.get_all()?.iter()) == expected, "the cache differs from the database");

    let [moka_p99, p99] = [&moka, &ours].map(|side| median(side, |sample| sample.p99_seconds));
    let [moka_rows, rows] = [&moka, &ours].map(|side| median(side, |it| it.rows_read as f64));
    let [moka_reads, reads] = [&moka, &ours].map(|side| median(side, |it| it.reads_per_second));
    let title = format!(
        "Coherence of {} rows on {}, {} writes a round",
        args.rows, options.backend, args.writes
    );
    let mut report = Report::new(title);
    report.measurement("moka, p99 staleness", moka_p99 * 1e3, "ms");
    report.measurement("Daytank, p99 staleness", p99 * 1e3, "ms");
    report.measurement("moka, database rows read", moka_rows, "a round");
    report.measurement("Daytank, database rows read", rows, "a round");
    report.measurement("moka, reads", moka_reads / 1e3, "thousand/s");
    report.measurement("Daytank, reads", reads / 1e3, "thousand/s");
    report.measurement("updates, unwatched", unwatched_rate, "a second");
    report.measurement("updates, watched", watched_rate, "a second");
    let gain = Target::AtLeast { bar: 10.0, goal: 100.0 };
    report.figure("staleness_gain", moka_p99 / p99, gain);
    report.figure("db_rows_gain", moka_rows / rows, gain);
    let target = Target::AtLeast { bar: 0.65, goal: 0.95 };
    report.figure("writer_throughput", watched_rate / unwatched_rate, target);
    if options.backend == Backend::Postgres {
        drop((table, cache));
        let [unwatched_seconds, watched_seconds] = bulk_seconds(args.bulk_rows, options)?;
        report.measurement("bulk update, unwatched", unwatched_seconds * 1e3, "ms");
        report.measurement("bulk update, watched", watched_seconds * 1e3, "ms");
        report.figure("bulk_throughput", unwatched_seconds / watched_seconds, target);
    }
    Ok(report)
}

/// How long one update of every row takes, on an unwatched table and on a watched one.
fn bulk_seconds(rows: u32, options: &Options) -> Result<[f64; 2]> {
    let database =
        || data::database(options.backend, &[&POSITIONS], Recipe { rows, ..Recipe::STANDARD });
    let (unwatched, watched) = (database()?, database()?);
    let cache = Daytank::open(watched.url())?;
    cache.install_triggers::<Position>()?;
    let table = cache.table::<Position>().loading(Loading::Lazy).watch().build()?;
    let times = in_turn(
        options.rounds,
        [
            ("unwatched bulk update", &mut || writer::bulk(&unwatched, rows)),
            ("watched bulk update", &mut || {
                let version = || Ok::<_, daytank::Error>(table.get(&1)?.map(|row| row.version));
                let (before, seconds) = (version()?, writer::bulk(&watched, rows)?);
                cache.sync()?;
                ensure!(
                    version()? == before.map(|version| version + 1),
                    "the cache missed the update"
                );
                Ok(seconds)
            }),
        ],
    )?;
    Ok(times.map(|seconds| median(&seconds, |seconds| *seconds)))
}

/// The usual remedy: a read-through cache with a short time to live.
struct Moka {
    cache: moka::sync::Cache<i64, Arc<Position>>,
    /// One for each thread that reads.
    connections: Mutex<Vec<AnyConnection>>,
    rows_read: AtomicU64,
}

impl Moka {
    fn new(url: &str) -> Result<Self> {
        Ok(Self {
            cache: moka::sync::Cache::builder().time_to_live(TIME_TO_LIVE).build(),
            connections: Mutex::new(vec![AnyConnection::open(url)?, AnyConnection::open(url)?]),
            rows_read: AtomicU64::new(0),
        })
    }

    fn get(&self, key: i64) -> Result<Arc<Position>> {
        let load = || {
            let mut any = self.connections.lock().pop().expect("a connection for each reader");
            let row = with_diesel!(&mut any, |connection| positions::table
                .find(key)
                .get_result(connection));
            self.connections.lock().push(any);
            self.rows_read.fetch_add(1, Ordering::Relaxed);
            row.map(Arc::new)
        };
        Ok(self.cache.try_get_with(key, load)?)
    }
}
