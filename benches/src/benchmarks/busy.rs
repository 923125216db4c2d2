//! `bench busy`: reads of a wholly held table, while another process makes transfers in it.

mod reads;
mod sql;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use daytank::{Daytank, Loading, StatementKind, TableCache};

use self::reads::Reads;
use crate::connection::AnyConnection;
use crate::data::{self, POSITIONS, Position, Recipe};
use crate::report::{Report, Target};
use crate::rounds::{in_turn, median};
use crate::{Options, child, transfers};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    recipe: Recipe,
    /// How long each kind of read is measured in each round, in milliseconds.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    millis: u64,
}

/// A copy of the table that nobody watches, for the writer to be as busy with.
const OTHER_TABLE: &str = "other_positions";

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let Recipe { rows, .. } = args.recipe;
    ensure!(rows >= 2, "--rows must be at least 2");
    let database = data::database(options.backend, &[&POSITIONS], args.recipe)?;
    let url = database.url();
    AnyConnection::open(url)?.execute(&format!(
        "CREATE INDEX positions_in_order ON positions (account, id);
         CREATE TABLE {OTHER_TABLE} AS SELECT * FROM positions;
         CREATE UNIQUE INDEX {OTHER_TABLE}_id ON {OTHER_TABLE} (id)"
    ))?;
    data::flush(&database, &[&POSITIONS])?;
    let cache = Daytank::open(url)?;
    cache.install_triggers::<Position>()?;
    let table = cache.table::<Position>().loading(Loading::Full).watch().build()?;
    table.reset_stats();

    let mut report = Report::new(format!(
        "Reading {rows} rows on {}, under {} transfers a second",
        options.backend,
        transfers::PER_SECOND
    ));
    report_first_uses(&cache, &table, rows, &mut report)?;
    let reads = Reads::new(&cache, &table, url, Duration::from_millis(args.millis))?;

    // Catching up must not fall into the other side's turn.
    let lookups = |written| {
        let measure = || Ok([reads.get()?, reads.get_by()?, reads.get_all()?]);
        let (rates, pace) = transfers::during(url, written, rows, measure)?;
        Ok(cache.sync().map(|()| (rates, pace))?)
    };
    let [quiet, busy] = in_turn(
        options.rounds,
        [("quiet", &mut || lookups(OTHER_TABLE)), ("busy", &mut || lookups(POSITIONS.name))],
    )?;
    let (rates, _) = transfers::during(url, POSITIONS.name, rows, || {
        in_turn(
            options.rounds,
            [
                ("view scan", &mut || reads.scan_view()),
                ("slice scan", &mut || reads.scan_slice()),
                ("range", &mut || reads.range()),
                ("range in SQL", &mut || reads.range_in_sql()),
                ("derived total", &mut || reads.total()),
                ("total in SQL", &mut || reads.total_in_sql()),
                ("get_all scan", &mut || reads.scan_get_all()),
            ],
        )
    })?;
    let stats = table.stats();
    let statements = stats.statements_run() - stats.statements_of(StatementKind::Changes);
    reads.compare_with_sql()?;

    report.measurement("transfers made", median(&busy, |(_, pace)| *pace), "a second");
    let [get, get_by, _] = [(0, "get"), (1, "get_by"), (2, "get_all")].map(|(at, call)| {
        let [quiet, busy] = [&quiet, &busy].map(|side| median(side, |(rates, _)| rates[at]));
        report.measurement(format!("{call}, quiet"), quiet / 1e3, "thousand/s");
        report.measurement(format!("{call}, busy"), busy / 1e3, "thousand/s");
        busy / quiet
    });
    let [view, slice, range, range_sql, total, total_sql, get_all] =
        rates.map(|side| median(&side, |rate| *rate));
    for (name, scans) in [("a fresh view", view), ("get_all", get_all), ("a slice", slice)] {
        report.measurement(format!("sum over {name}"), 1e9 / scans / f64::from(rows), "ns a row");
    }
    report.measurement("ten rows of a range", 1e6 / range, "µs");
    report.measurement("ten rows in SQL", 1e6 / range_sql, "µs");
    report.measurement("a derived total", 1e6 / total, "µs");
    report.measurement("a total in SQL", 1e6 / total_sql, "µs");
    let (checked, torn) = reads.totals_checked_and_torn();
    report.measurement("totals checked", checked as f64, "reads");

    let (none, at_least) =
        (Target::AtMost { bar: 0.0, goal: 0.0 }, |bar, goal| Target::AtLeast { bar, goal });
    report.figure("torn_reads", torn as f64, none);
    report.figure("reader_statements", statements as f64, none);
    report.figure("get_retained", get, at_least(0.7, 0.95));
    report.figure("get_by_retained", get_by, at_least(0.5, 0.9));
    report.figure("scan_vs_slice", view / slice, at_least(0.5, 1.0));
    report.figure("range_vs_sql", range / range_sql, at_least(20.0, 200.0));
    report.figure("derived_vs_sql", total / total_sql, at_least(100.0, 1000.0));
    Ok(report)
}

/// What the first view and the first range take, in a process that has only loaded the table.
fn report_first_uses(
    cache: &Daytank,
    table: &TableCache<Position>,
    rows: u32,
    report: &mut Report,
) -> Result<()> {
    let per_row = |bytes: u64| bytes as f64 / f64::from(rows);
    report.measurement("memory, loaded", per_row(child::rss()?), "bytes a row");
    let mut first = |name: &str, count: &dyn Fn() -> daytank::Result<usize>| {
        let (before, start) = (child::rss()?, Instant::now());
        ensure!(count()? > 0, "the {name} has no rows");
        report.measurement(format!("{name}, time"), start.elapsed().as_secs_f64() * 1e3, "ms");
        let added = child::rss()?.saturating_sub(before);
        report.measurement(format!("{name}, memory added"), per_row(added), "bytes a row");
        Ok(())
    };
    first("first view", &|| Ok(cache.view()?.table(table)?.len()))?;
    first("first range", &|| {
        Ok(cache.view()?.table(table)?.range(Position::BY_ACCOUNT, ..).take(1).count())
    })
}
