//! `bench load`: how soon a table answers and is fully loaded, and in how much memory.

pub(crate) mod side;

use anyhow::Result;

use self::side::Sample;
use crate::data::{self, POSITIONS, Recipe};
use crate::report::{Report, Target};
use crate::rounds::{self, ensure_agreement, in_turn, median};
use crate::{Options, child};

/// A way to start: its name, and the arguments of its process.
pub(crate) type Side<'a> = (&'a str, &'a [&'a str]);

pub(crate) const FIND: Side<'_> = ("plain find", &["find"]);
pub(crate) const PLAIN: Side<'_> = ("plain load", &["plain"]);
pub(crate) const STREAM: Side<'_> = ("streaming load", &["stream"]);

/// One side's medians, in milliseconds and megabytes.
pub(crate) struct Summary {
    pub(crate) first_get: f64,
    pub(crate) loaded: f64,
    later_get: f64,
    peak: f64,
    /// The rows that came from the database, in each round.
    pub(crate) rows_loaded: Vec<u64>,
}

pub(crate) fn run(recipe: Recipe, options: &Options) -> Result<Report> {
    let database = data::database(options.backend, &[&POSITIONS], recipe)?;
    let sides = [FIND, PLAIN, STREAM, ("Daytank", &["daytank"])];
    let [find, plain, stream, ours] = compare(database.url(), recipe, sides, options)?;

    let mut report = Report::new(format!("Loading {} rows from {}", recipe.rows, options.backend));
    report.measurement("plain find, first answer", find.first_get, "ms");
    report.measurement("Daytank, first answer", ours.first_get, "ms");
    for (name, side) in [("plain load", &plain), ("streaming load", &stream), ("Daytank", &ours)] {
        report.measurement(format!("{name}, fully loaded"), side.loaded, "ms");
        report.measurement(format!("{name}, peak memory"), side.peak, "MB");
    }
    report.measurement("plain find, later", find.later_get * 1e3, "µs");
    report.measurement("Daytank, a read from memory", ours.later_get * 1e3, "µs");
    let at_least = |bar, goal| Target::AtLeast { bar, goal };
    report.figure("preload_speedup", plain.loaded / ours.loaded, at_least(1.7, 2.5));
    let target = Target::AtMost { bar: 0.8, goal: 0.5 };
    report.figure("peak_memory_ratio", ours.peak / plain.peak, target);
    report.figure("first_get_speedup", plain.loaded / ours.first_get, at_least(100.0, 1000.0));
    report.plain_figure("preload_vs_stream", stream.loaded / ours.loaded);
    report.plain_figure("memory_vs_stream", ours.peak / stream.peak);
    report.plain_figure("first_get_vs_find", find.first_get / ours.first_get);
    report.plain_figure("hit_vs_find", find.later_get / ours.later_get);
    Ok(report)
}

/// Takes the sides in turn, and checks that they give the same rows.
pub(crate) fn compare<const N: usize>(
    url: &str,
    recipe: Recipe,
    sides: [Side<'_>; N],
    options: &Options,
) -> Result<[Summary; N]> {
    let (key, accounts) = ((recipe.rows / 2 + 1).to_string(), recipe.accounts.to_string());
    let mut measures = sides.map(|(name, side)| {
        let arguments = [&["load-side"], side, &[url, &key, &accounts]].concat();
        (name, move || child::ask::<Sample>(&arguments))
    });
    let sides =
        measures.each_mut().map(|(name, measure)| -> rounds::Side<'_, Sample> { (*name, measure) });
    let samples = in_turn(options.rounds, sides)?;
    ensure_agreement(&samples, |sample| sample.answers)?;
    let tables = samples.iter().flatten().filter_map(|sample| sample.table);
    ensure_agreement(&[tables.collect()], |digest| *digest)?;
    Ok(samples.map(|side| Summary {
        first_get: median(&side, |sample| sample.first_get.as_secs_f64() * 1e3),
        loaded: median(&side, |sample| sample.loaded.as_secs_f64() * 1e3),
        later_get: median(&side, |sample| sample.later_get.as_secs_f64() * 1e3),
        peak: median(&side, |sample| sample.peak_rss as f64 / 1e6),
        rows_loaded: side.iter().map(|sample| sample.rows_loaded).collect(),
    }))
}
