//! `cargo xtask demo`: one table under each loading strategy, and after a warm restart.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use daytank::{Daytank, Loading, TableCache};
use daytank_testkit::Backend;

use crate::benchmarks::restart::shut_down_and_change;
use crate::data::{self, POSITIONS, PlainLoad, Position, Recipe, digest};
use crate::report::rounded;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Rows in the table.
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(1..))]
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
