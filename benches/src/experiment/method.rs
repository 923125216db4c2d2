//! What the report says of how its figures were made.

use super::{Args, counted};
use crate::results::Results;

pub(super) fn describe(args: &Args, results: &mut Results) {
    let Args { processes, warm_ups, runs, seed, .. } = args;
    results
        .fact("Repetitions", format!("processes: {processes}, warm-ups: {warm_ups}, runs: {runs}"));
    results.method(
        "Background, Full, KeysFirst, Lazy and Off are Daytank's loading strategies, with default \
         settings and no budget. The plain load is one Diesel load, then a HashMap of Arc rows and \
         an index of their accounts. No cache is one Diesel query for each read.",
    );
    results.method(format!(
        "The tables are generated from seed {seed}, with 23 to 30 columns of text, dates and \
         integers, and an index on {}. Each size adds rows to the one before. Every experiment \
         but start-up uses the table positions, of 27 columns. The database is a throwaway one \
         with default settings, its files are in the system's cache, and it shares the processors \
         with what is measured. So does the proxy, if there is one.",
        counted(args.accounts, "account"),
    ));
    results.method(format!(
        "Where a start, a preload or memory is measured, every run has a fresh process: {} and \
         then {}. Otherwise each process makes {} and {}, each on a new cache. The strategies take \
         turns, and the first place rotates. Keys are random, differ from run to run, and are the \
         same for every strategy. Lookups, and latency afterwards, read {} in a run.",
        counted(*warm_ups, "warm-up"),
        counted(processes.saturating_mul(*runs), "measured run"),
        counted(*warm_ups, "warm-up"),
        counted(*runs, "measured run"),
        counted(args.keys, "key"),
    ));
    results.method(
        "Peak memory is the process's highest resident size. Statement counts are of those that \
         read the table or find where a chunk ends, and leave out connecting and checking the \
         model. Every answer is compared, outside the timing, with a digest of what plain Diesel \
         read, and a difference stops the run.",
    );
}
