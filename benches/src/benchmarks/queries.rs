//! `bench queries`: an owner's ten largest balances while another process makes transfers, from the
//! query cache and with plain Diesel.

pub(crate) mod bank;

use std::cell::RefCell;
use std::fmt::Debug;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use daytank::{Daytank, PoolConnection, QueryCache};
use diesel::prelude::*;

use self::bank::{Account, Owner, accounts, owners};
use crate::connection::{AnyConnection, with_diesel};
use crate::report::{Report, Target};
use crate::rounds::{in_turn, median};
use crate::{Options, data};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Rows in the table of accounts.
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..))]
    rows: u32,
    /// How many owners they have.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    owners: u32,
    /// Further results that the cache holds meanwhile: one account each, read by its key.
    #[arg(long, default_value_t = 0)]
    held: u32,
    /// How long each side reads in each round.
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    turn: Duration,
}

/// Both ways to run one query for an owner.
struct Sides<'a, T> {
    plain: &'a dyn Fn(&str) -> Result<Vec<T>>,
    cached: &'a dyn Fn(&str) -> Result<Arc<[T]>>,
}

struct Bench<'a, C> {
    args: &'a Args,
    options: &'a Options,
    url: &'a str,
    cache: &'a Daytank,
    queries: QueryCache<C>,
    names: Vec<String>,
}

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let database = data::empty_database(options.backend)?;
    let (url, cache) = (database.url(), &Daytank::open(database.url())?);
    bank::create(cache, url, args.rows, args.owners)?;
    with_diesel!(AnyConnection::open(url)?, |connection| {
        let bench = Bench::new(&connection, args, options, url, cache)?;
        let (connection, queries) = (RefCell::new(connection), &bench.queries);
        let order = (accounts::balance.desc(), accounts::id);
        macro_rules! sides {
            ($row:ty, $from:expr) => {
                Sides::<$row> {
                    plain: &|owner| {
                        let query = $from.filter(accounts::owner.eq(owner)).order(order).limit(10);
                        Ok(query.load(&mut *connection.borrow_mut())?)
                    },
                    cached: &|owner| {
                        Ok(queries
                            .load($from.filter(accounts::owner.eq(owner)).order(order).limit(10))?)
                    },
                }
            };
        }
        let joined = accounts::table.inner_join(owners::table.on(owners::name.eq(accounts::owner)));
        let hold = || {
            (0..args.held.into())
                .try_for_each(|id: i64| queries.load::<Account>(accounts::table.find(id)).map(drop))
        };
        bench.run(sides!(Account, accounts::table), sides!((Account, Owner), joined), &|| {
            Ok(hold()?)
        })
    })
}

impl<'a, C: PoolConnection> Bench<'a, C> {
    /// The connection is there only to name its type.
    fn new(
        _: &C,
        args: &'a Args,
        options: &'a Options,
        url: &'a str,
        cache: &'a Daytank,
    ) -> Result<Self> {
        let names = (0..args.owners).map(|number| format!("owner{number}")).collect();
        Ok(Self {
            args,
            options,
            url,
            cache,
            queries: cache.queries().max_memory(1 << 30).watch().build()?,
            names,
        })
    }

    fn run(
        &self,
        top: Sides<'_, Account>,
        joined: Sides<'_, (Account, Owner)>,
        hold: &dyn Fn() -> Result<()>,
    ) -> Result<Report> {
        let Args { rows, owners, held, .. } = self.args;
        let backend = self.options.backend;
        let mut report = Report::new(format!(
            "Queries on {rows} rows of {owners} owners on {backend}, {held} other results held"
        ));
        let [plain, missing] = self.misses(&top)?;
        report.measurement("quiet, plain", plain, "a second");
        report.measurement("quiet, every read a miss", missing, "a second");
        hold()?;
        let speedups =
            [self.busy("busy", &top, &mut report)?, self.busy("join", &joined, &mut report)?];
        let stats = self.queries.stats();
        report.measurement("results held at the end", stats.rows_held as f64, "results");
        report.measurement(
            "their budget",
            stats.budget_used.unwrap_or_default() as f64 / f64::from(1 << 20),
            "MiB",
        );
        for (name, speedup) in ["busy_speedup", "join_speedup"].into_iter().zip(speedups) {
            report.figure(name, speedup, Target::AtLeast { bar: 10.0, goal: 100.0 });
        }
        report.figure("miss_throughput", missing / plain, Target::AtLeast { bar: 0.7, goal: 0.95 });
        Ok(report)
    }

    /// Reads a second, plain and cached. The owners are gone through in turn, and the cache is
    /// emptied before each pass, which counts in its time.
    fn misses<T>(&self, sides: &Sides<'_, T>) -> Result<[f64; 2]> {
        (sides.cached)(&self.names[0])?;
        let name = |read: usize| &*self.names[read % self.names.len()];
        let miss = |read: usize| {
            if read.is_multiple_of(self.names.len()) {
                self.queries.clear();
            }
            (sides.cached)(name(read))
        };
        let rates = in_turn(
            self.options.rounds,
            [
                ("plain", &mut || self.rate(|read| (sides.plain)(name(read)))),
                ("misses", &mut || self.rate(miss)),
            ],
        )?;
        ensure!(self.queries.stats().hits == 0, "some reads did not miss");
        Ok(rates.map(|rates| median(&rates, |rate| *rate)))
    }

    /// How many times as fast the cache is for a random owner, under the other process's writes.
    fn busy<T: Debug + PartialEq>(
        &self,
        title: &str,
        sides: &Sides<'_, T>,
        report: &mut Report,
    ) -> Result<f64> {
        let any = || &*self.names[fastrand::usize(..self.names.len())];
        let warm = || self.names.iter().try_for_each(|name| (sides.cached)(name).map(drop));
        let mut hit_ratios = Vec::new();
        let mut cached = || {
            // What was outdated during the other side's turn is no part of a steady state.
            warm()?;
            self.queries.reset_stats();
            let (rate, stats) = (self.rate(|_| (sides.cached)(any()))?, self.queries.stats());
            hit_ratios.push(stats.hits as f64 / (stats.hits + stats.misses) as f64);
            Ok(rate)
        };
        let mut plain = || self.rate(|_| (sides.plain)(any()));
        let measure =
            || in_turn(self.options.rounds, [("plain", &mut plain), ("cached", &mut cached)]);
        let (rates, transfers) = bank::while_busy(self.url, self.args.rows, measure)?;
        self.cache.sync()?;
        for name in &self.names {
            ensure!(
                *(sides.cached)(name)? == (sides.plain)(name)?,
                "the cache differs from the database"
            );
        }
        let [plain, cached] = rates.map(|rates| median(&rates, |rate| *rate));
        report.measurement(format!("{title}, transfers"), transfers, "a second");
        report.measurement(format!("{title}, plain"), plain, "a second");
        report.measurement(format!("{title}, cached"), cached, "a second");
        report.measurement(
            format!("{title}, hits"),
            100.0 * median(&hit_ratios, |ratio| *ratio),
            "%",
        );
        Ok(cached / plain)
    }

    fn rate<T>(&self, read: impl Fn(usize) -> Result<T>) -> Result<f64> {
        let (start, mut reads) = (Instant::now(), 0);
        while start.elapsed() < self.args.turn {
            for _ in 0..16 {
                black_box(read(reads)?);
                reads += 1;
            }
        }
        Ok(reads as f64 / start.elapsed().as_secs_f64())
    }
}
