//! `bench hits`: the speed of `get` when the row is in memory, and under [`churn`].
//!
//! For hits, every side holds every row, hashes with foldhash, and hands out a clone of an `Arc`. A peer
//! holds the very rows of the table that it is compared with: most of a hit is the wait for the row's
//! memory, and that varies with where the system happened to put each copy.

mod churn;
mod reading;

use std::sync::Arc;

use anyhow::{Result, ensure};
use daytank::{Daytank, Loading};
use foldhash::fast::RandomState;

use self::reading::read;
use crate::Options;
use crate::data::{self, POSITIONS, PlainLoad, Position, Recipe, digest};
use crate::report::{Report, Target};
use crate::rounds::{ensure_agreement, in_turn, median};
use crate::zipf::Zipf;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    recipe: Recipe,
    /// Read from watched tables, whose every hit also checks the lease.
    #[arg(long)]
    watched: bool,
    /// Threads that read at once.
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    threads: u32,
    /// Timed reads by each thread in each round.
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    reads: u32,
}

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let rows = u64::from(args.recipe.rows);
    let database = data::database(options.backend, &[&POSITIONS], args.recipe)?;
    // Sharded caches evict before they are full, so each bounded side has room to spare.
    let capacity = 2 * rows + 10_000;

    let table = |capacity: Option<u64>| -> Result<_> {
        let cache = Daytank::open(database.url())?;
        let mut builder = cache.table::<Position>().loading(Loading::Full);
        if args.watched {
            cache.install_triggers::<Position>()?;
            builder = builder.watch();
        }
        if let Some(capacity) = capacity {
            builder = builder.max_entries(capacity);
        }
        Ok(builder.build()?)
    };
    let (unbounded, bounded) = (table(None)?, table(Some(capacity))?);

    let dashmap = dashmap::DashMap::with_capacity_and_hasher(rows as usize, RandomState::default());
    let quick_cache = quick_cache::sync::Cache::new(capacity as usize);
    let moka = moka::sync::Cache::builder()
        .max_capacity(capacity)
        .build_with_hasher(RandomState::default());
    let expected = digest(PlainLoad::run(database.url())?.by_id.values());
    let [unbounded_rows, bounded_rows] = [unbounded.get_all()?, bounded.get_all()?];
    ensure!(
        [&unbounded_rows, &bounded_rows].map(digest) == [expected; 2],
        "the rows differ from plain Diesel's"
    );
    for row in unbounded_rows {
        dashmap.insert(row.id, row);
    }
    for row in &bounded_rows {
        quick_cache.insert(row.id, Arc::clone(row));
        moka.insert(row.id, Arc::clone(row));
    }
    unbounded.reset_stats();
    bounded.reset_stats();
    moka.run_pending_tasks();

    let drawn = args.keys();
    // Without an untimed pass, a side would find its rows in the processor's cache only if the side
    // before it had read the same ones.
    let keys = &Vec::from_iter(drawn.iter().map(|keys| (&keys[..], &keys[..])));
    let names = ["Daytank, unbounded", "dashmap", "Daytank, bounded", "quick_cache", "moka"];
    let samples = in_turn(
        options.rounds,
        [
            (names[0], &mut || read(keys, |key| Ok(unbounded.get(key)?))),
            (names[1], &mut || read(keys, |key| Ok(dashmap.get(key).map(|row| Arc::clone(&row))))),
            (names[2], &mut || read(keys, |key| Ok(bounded.get(key)?))),
            (names[3], &mut || read(keys, |key| Ok(quick_cache.get(key)))),
            (names[4], &mut || read(keys, |key| Ok(moka.get(key)))),
        ],
    )?;
    ensure_agreement(&samples, |sample| sample.total_amount)?;
    let reads = 2 * u64::from(options.rounds) * u64::from(args.threads) * u64::from(args.reads);
    for hits in [unbounded.stats().hits, bounded.stats().hits] {
        ensure!(hits == reads, "a table counted {hits} hits in {reads} reads");
    }

    let watched = if args.watched { "watched" } else { "unwatched" };
    let mut report =
        Report::new(format!("Hits on {rows} {watched} rows, Zipf keys, {} threads", args.threads));
    let rates = samples.map(|side| median(&side, |sample| sample.reads_per_second));
    for (name, rate) in names.into_iter().zip(rates) {
        report.measurement(name, rate / 1e6, "million/s");
    }
    let [unbounded, dashmap, bounded, quick_cache, moka] = rates;
    report.figure("vs_dashmap", unbounded / dashmap, Target::AtLeast { bar: 0.8, goal: 1.2 });
    report.figure("vs_quick_cache", bounded / quick_cache, Target::AtLeast { bar: 1.0, goal: 1.5 });
    report.figure("vs_moka", bounded / moka, Target::AtLeast { bar: 4.0, goal: 10.0 });
    churn::measure(bounded_rows.to_vec(), &drawn, options.rounds, &mut report)?;
    Ok(report)
}

impl Args {
    /// Each thread's keys.
    fn keys(&self) -> Vec<Vec<i64>> {
        let mut random = fastrand::Rng::with_seed(self.recipe.seed);
        let zipf = Zipf::new(self.recipe.rows.into(), &mut random);
        let mut draw = || (0..self.reads).map(|_| zipf.draw(&mut random) as i64 + 1).collect();
        (0..self.threads).map(|_| draw()).collect()
    }
}
