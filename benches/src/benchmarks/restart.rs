//! `bench restart`: how soon a table answers and is fully loaded when it starts from a snapshot.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use daytank::{Daytank, Loading};

use crate::Options;
use crate::benchmarks::load::{FIND, PLAIN, STREAM, compare};
use crate::connection::AnyConnection;
use crate::data::{self, Model, POSITIONS, Position, Recipe};
use crate::report::{Report, Target};

/// One row in this many changes while the cache is down.
pub(crate) const CHANGE_EVERY: u32 = 1000;

pub(crate) fn run(recipe: Recipe, options: &Options) -> Result<Report> {
    let database = data::database(options.backend, &[&POSITIONS], recipe)?;
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("snapshots.db");
    let changed = shut_down_and_change::<Position>(database.url(), &file)?;

    let restart = ["daytank", "--snapshots", file.to_str().context("the path is not UTF-8")?];
    let [find, plain, stream, cold, warm] = compare(
        database.url(),
        recipe,
        [FIND, PLAIN, STREAM, ("cold start", &["daytank", "--watch"]), ("restart", &restart)],
        options,
    )?;
    ensure!(
        warm.rows_loaded.iter().all(|rows| *rows == u64::from(changed)),
        "a restart read other rows from the table than the {changed} that changed"
    );

    let mut report =
        Report::new(format!("Restarting with {} rows on {}", recipe.rows, options.backend));
    report.measurement("plain find", find.first_get, "ms");
    report.measurement("plain load", plain.loaded, "ms");
    report.measurement("streaming load", stream.loaded, "ms");
    report.measurement("cold start, first answer", cold.first_get, "ms");
    report.measurement("cold start, fully loaded", cold.loaded, "ms");
    report.measurement("restart, first answer", warm.first_get, "ms");
    report.measurement("restart, every row decoded", warm.loaded, "ms");
    report.measurement("snapshot file", std::fs::metadata(&file)?.len() as f64 / 1e6, "MB");
    let at_least = |bar, goal| Target::AtLeast { bar, goal };
    report.figure("ready_speedup", plain.loaded / warm.first_get, at_least(50.0, 200.0));
    report.figure("warm_speedup", plain.loaded / warm.loaded, at_least(2.5, 5.0));
    report.plain_figure("ready_vs_find", find.first_get / warm.first_get);
    report.plain_figure("ready_vs_cold", cold.first_get / warm.first_get);
    report.plain_figure("warm_vs_stream", stream.loaded / warm.loaded);
    report.plain_figure("warm_vs_cold", cold.loaded / warm.loaded);
    Ok(report)
}

/// Loads the table, closes it with a snapshot, and then changes rows. Returns how many.
pub(crate) fn shut_down_and_change<R: Model>(url: &str, snapshots: &Path) -> Result<u32> {
    let cache = Daytank::builder().url(url).snapshot_file(snapshots).open()?;
    cache.install_triggers::<R>()?;
    let rows = cache.table::<R>().loading(Loading::Full).snapshots().build()?.stats().rows_held;
    AnyConnection::open(url)?.execute(&format!(
        "UPDATE {} SET version = version + 1 WHERE id % {CHANGE_EVERY} = 0",
        R::TABLE
    ))?;
    Ok(u32::try_from(rows)? / CHANGE_EVERY)
}
