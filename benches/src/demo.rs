//! `cargo xtask demo`: one table under each loading strategy, after a warm restart, and under another
//! process's transfers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use daytank::{Daytank, Loading, TableCache};
use daytank_testkit::Backend;

use crate::benchmarks::restart::shut_down_and_change;
use crate::data::{self, POSITIONS, PlainLoad, Position, Recipe, digest};
use crate::report::rounded;
use crate::transfers;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Rows in the table.
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(2..))]
    rows: u32,
}

const STRATEGIES: [Loading; 5] =
    [Loading::Background, Loading::Full, Loading::KeysFirst, Loading::Lazy, Loading::Off];

pub(crate) fn run(args: &Args) -> Result<()> {
    let recipe = Recipe { rows: args.rows, ..Recipe::STANDARD };
    let database = data::database(Backend::Sqlite, &[&POSITIONS], recipe)?;
    let (plain, plain_time) = timed(|| PlainLoad::run(database.url()))?;
    println!("A SQLite table of {} rows and 27 columns.", args.rows);
    println!("Loading it into a HashMap with plain Diesel takes {}.", shown(plain_time));
    println!("With Daytank, each read made twice, straight after the start:\n");

    let headings = ["start", "get", "again", "get_by", "again", "get_all", "again", "statements"];
    print_line("loading", headings.map(String::from));
    for loading in STRATEGIES {
        let start = || Daytank::sqlite(database.url())?.table().loading(loading).build();
        print_line(&format!("{loading:?}"), tour(start, &plain)?);
    }

    let folder = tempfile::tempdir()?;
    let snapshots = folder.path().join("snapshots.db");
    let changed = shut_down_and_change::<Position>(database.url(), &snapshots)?;
    let builder = Daytank::builder().url(database.url()).snapshot_file(snapshots);
    let restart = || builder.open()?.table().snapshots().build();
    print_line("warm restart", tour(restart, &PlainLoad::run(database.url())?)?);
    println!("\nThe warm restart began from a snapshot, with {changed} rows changed since.");
    println!("Every answer was equal to plain Diesel's.");
    sum_under_transfers(database.url(), args.rows)
}

/// Sums the table through one view after another, while another process moves amounts within it.
fn sum_under_transfers(url: &str, rows: u32) -> Result<()> {
    let cache = Daytank::sqlite(url)?;
    let table = cache.table::<Position>().loading(Loading::Full).watch().build()?;
    let sums = || -> Result<_> {
        let view = cache.view()?;
        let add =
            |(total, versions), row: &Arc<Position>| (total + row.amount, versions + row.version);
        Ok(view.table(&table)?.iter().fold((0_i64, 0_i64), add))
    };
    let (true_total, first_versions) = sums()?;
    println!("\nAnother process now makes transfers between random rows, with plain SQL.");
    println!("Each sum is over a fresh view of the whole table:\n");
    println!("{:>8} {:>10} {:>16} {:>18}", "after", "sums", "transfers seen", "total");
    let watch = || {
        let (start, mut count) = (Instant::now(), 0);
        for line in 1..=5 {
            loop {
                let (total, versions) = sums()?;
                ensure!(total == true_total, "a view showed the total {total}, not {true_total}");
                count += 1;
                if start.elapsed() >= Duration::from_millis(300) * line {
                    // A transfer raises the version of two rows.
                    let (time, seen) = (shown(start.elapsed()), (versions - first_versions) / 2);
                    println!("{time:>8} {count:>10} {seen:>16} {total:>18}");
                    break;
                }
            }
        }
        Ok(())
    };
    transfers::during(url, POSITIONS.name, rows, watch)?;
    println!("\nThe total never moved.");
    Ok(())
}

/// Starts a cache and reads it in each way, checking the answers. Returns the table's cells.
fn tour(
    start: impl FnOnce() -> daytank::Result<TableCache<Position>>,
    plain: &PlainLoad,
) -> Result<Vec<String>> {
    let (table, start) = timed(|| Ok(start()?))?;
    let row = &plain.by_id[&(plain.by_id.len() as i64 / 2 + 1)];
    let account = row.account.as_str();

    let times = [
        twice(|| Ok(table.get(&row.id)?), |found| found.as_ref() == Some(row))?,
        twice(
            || Ok(table.get_by(Position::BY_ACCOUNT, account)?),
            |rows| digest(rows.iter()) == digest(&plain.by_account[account]),
        )?,
        twice(|| Ok(table.get_all()?), |rows| digest(rows.iter()) == digest(plain.by_id.values()))?,
    ];
    let times = [start].into_iter().chain(times.concat()).map(shown);
    Ok(times.chain([table.stats().statements_run().to_string()]).collect())
}

fn twice<T>(read: impl Fn() -> Result<T>, is_right: impl Fn(&T) -> bool) -> Result<[Duration; 2]> {
    let ((first, cold), (second, warm)) = (timed(&read)?, timed(&read)?);
    ensure!(is_right(&first) && is_right(&second), "an answer differs from plain Diesel's");
    Ok([cold, warm])
}

fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed()))
}

fn shown(time: Duration) -> String {
    match time.as_secs_f64() * 1e3 {
        milliseconds if milliseconds < 1.0 => format!("{} µs", rounded(milliseconds * 1e3)),
        milliseconds => format!("{} ms", rounded(milliseconds)),
    }
}

fn print_line(label: &str, cells: impl IntoIterator<Item = String>) {
    let cells: String = cells.into_iter().map(|cell| format!(" {cell:>9}")).collect();
    println!("{label:12}{cells}");
}
