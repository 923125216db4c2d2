//! Reads with room for a tenth of the rows. Misses are filled from memory, so that only the caches'
//! own work is timed.
//!
//! Each side starts empty and reads through, with the call that lets concurrent misses share a load.
//! It is warmed on the first half of the keys and timed on the second, so that no side can learn the
//! very sequence that it is timed on.

use std::sync::Arc;

use anyhow::Result;
use daytank::Loading;
use daytank::extend::{Manager, ManagerSettings, RowSource, Selection, TableParts};
use daytank_memory_cache::Counter;
use foldhash::fast::RandomState;

use super::reading::{Sample, read};
use crate::data::Position;
use crate::report::{Report, Target};
use crate::rounds::{ensure_agreement, in_turn, median};

/// The rows in the order of their keys, which run from 1 without gaps.
struct Source {
    rows: Vec<Arc<Position>>,
    misses: Counter,
}

pub(super) fn measure(
    rows: Vec<Arc<Position>>,
    keys: &[Vec<i64>],
    rounds: u32,
    report: &mut Report,
) -> Result<()> {
    let capacity = rows.len().div_ceil(10);
    let source = Arc::new(Source { rows, misses: Counter::default() });
    let manager = Manager::new(ManagerSettings::default())?;
    let mut daytank = || {
        let parts = TableParts::new(source.clone());
        let builder = manager.table(|| Ok(parts)).loading(Loading::Lazy);
        let table = builder.max_entries(capacity as u64).build()?;
        source.serve(keys, |key| Ok(table.get(key)?))
    };
    let mut quick_cache = || {
        let cache = quick_cache::sync::Cache::new(capacity);
        source
            .serve(keys, |key| Ok(cache.get_or_insert_with(key, || source.row(key).ok_or(())).ok()))
    };
    let mut moka = || {
        let builder = moka::sync::Cache::builder().max_capacity(capacity as u64);
        let cache = builder.build_with_hasher(RandomState::default());
        source.serve(keys, |key| Ok(cache.optionally_get_with(*key, || source.row(key))))
    };
    let names = ["Daytank, churning", "quick_cache, churning", "moka, churning"];
    let samples = in_turn(
        rounds,
        [(names[0], &mut daytank), (names[1], &mut quick_cache), (names[2], &mut moka)],
    )?;
    ensure_agreement(&samples, |(sample, _)| sample.total_amount)?;

    let rates = samples.each_ref().map(|side| median(side, |(sample, _)| sample.reads_per_second));
    for ((name, rate), side) in names.into_iter().zip(rates).zip(&samples) {
        report.measurement(name, rate / 1e6, "million/s");
        report.measurement(name, 100.0 * median(side, |(_, missed)| *missed), "% misses");
    }
    let [daytank, quick_cache, moka] = rates;
    let target = Target::AtLeast { bar: 1.0, goal: (quick_cache / moka).max(1.0) };
    report.figure("churn_vs_moka", daytank / moka, target);
    Ok(())
}

impl Source {
    fn row(&self, key: &i64) -> Option<Arc<Position>> {
        self.misses.add(1);
        self.rows.get(usize::try_from(key - 1).ok()?).cloned()
    }

    /// Times a cache that is filled from here, and gives the share of its reads that missed.
    fn serve(
        &self,
        keys: &[Vec<i64>],
        get: impl Fn(&i64) -> Result<Option<Arc<Position>>> + Sync,
    ) -> Result<(Sample, f64)> {
        let halves = Vec::from_iter(keys.iter().map(|keys| keys.split_at(keys.len() / 2)));
        read(&Vec::from_iter(halves.iter().map(|&(first, _)| (first, &[][..]))), &get)?;
        self.misses.reset();
        let sample = read(&Vec::from_iter(halves.iter().map(|&(_, last)| (&[][..], last))), &get)?;
        let reads: usize = halves.iter().map(|(_, last)| last.len()).sum();
        Ok((sample, self.misses.get() as f64 / reads as f64))
    }
}

impl RowSource<Position> for Source {
    fn name(&self) -> &str {
        "positions"
    }

    fn rows(&self, selection: Selection<'_, Position>) -> daytank::Result<Vec<Arc<Position>>> {
        match selection {
            Selection::Keys(keys) => Ok(keys.iter().filter_map(|key| self.row(key)).collect()),
            _ => {
                Err(daytank::Error::new(daytank::ErrorKind::InvalidArgument, "only keys are read"))
            }
        }
    }

    fn split(&self, _: Option<&i64>, _: usize) -> daytank::Result<Option<i64>> {
        Ok(None)
    }
}
