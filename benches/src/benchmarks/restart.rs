//! `bench restart`: how soon a table answers and is fully loaded when it starts from a snapshot.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use daytank::{Daytank, Loading};

use crate::Options;
use crate::benchmarks::load::compare;
use crate::connection::AnyConnection;
use crate::data::{self, Model, POSITIONS, Position, Recipe};
use crate::report::{Report, Target};
use crate::rounds::median;

/// One row in this many changes while the cache is down.
pub(crate) const CHANGE_EVERY: u32 = 1000;

pub(crate) fn run(recipe: Recipe, options: &Options) -> Result<Report> {
    let database = data::database(options.backend, &[&POSITIONS], recipe)?;
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("snapshots.db");
    let changed = shut_down_and_change::<Position>(database.url(), &file)?;

    let side = ["daytank", "--snapshots", file.to_str().context("the path is not UTF-8")?];
    let [plain, warm] = compare(database.url(), recipe, &side, options)?;
    ensure!(
        warm.iter().all(|sample| sample.rows_loaded == u64::from(changed)),
        "a restart read other rows from the table than the {changed} that changed"
    );
    let plain_time = median(&plain, |sample| sample.loaded.as_secs_f64());
    let ready = median(&warm, |sample| sample.first_get.as_secs_f64());
    let loaded = median(&warm, |sample| sample.loaded.as_secs_f64());

    let mut report =
        Report::new(format!("Restarting with {} rows on {}", recipe.rows, options.backend));
    report.measurement("plain load", plain_time * 1e3, "ms");
    report.measurement("Daytank, first answer", ready * 1e3, "ms");
    report.measurement("Daytank, every row decoded", loaded * 1e3, "ms");
    report.measurement("snapshot file", std::fs::metadata(&file)?.len() as f64 / 1e6, "MB");
    report.figure("ready_speedup", plain_time / ready, Target::AtLeast { bar: 50.0, goal: 200.0 });
    report.figure("warm_speedup", plain_time / loaded, Target::AtLeast { bar: 2.5, goal: 5.0 });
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
