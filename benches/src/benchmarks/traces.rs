//! `bench traces`: the hit ratio of the default table policy, beside other caches'.

mod caches;
mod clairvoyant;
mod file;
mod synthetic;

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::Result;
use daytank_memory_cache::{Adaptive, Lru};

use crate::report::{Report, Target};
use crate::{Options, progress, rounds};

/// What to replay. Without `--trace`: seeded traces, and the real ones in `DAYTANK_DATA`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file with one key on each line, plain or gzipped.
    #[arg(long, value_name = "FILE", requires = "capacity")]
    trace: Option<PathBuf>,
    /// How many entries the caches hold. Separate several with commas.
    #[arg(long, value_name = "N", requires = "trace", value_delimiter = ',')]
    capacity: Vec<NonZeroUsize>,
}

struct Trace {
    name: String,
    keys: Vec<u64>,
    capacities: Vec<usize>,
}

const REAL_TRACES: [(&str, &[usize]); 2] =
    [("orm-busy.txt.gz", &[625, 1_250, 10_000]), ("web12.txt.gz", &[100, 300, 1_200, 3_000])];

const COLUMNS: [&str; 7] =
    ["entries", "Daytank", "LRU", "quick_cache", "moka", "clairvoyant", "gap"];

pub(crate) fn run(args: &Args, options: &Options) -> Result<Report> {
    let traces = match &args.trace {
        Some(path) => vec![Trace::read(path, args.capacity.iter().map(|n| n.get()).collect())?],
        None => real_traces()?.into_iter().chain(synthetic::traces()).collect(),
    };
    let width = traces.iter().map(|trace| trace.name.chars().count()).max().unwrap_or(0).max(7);
    let mut table = format!("{:width$}{}\n", "hits, %", cells(COLUMNS));
    let cases: Vec<_> =
        traces.iter().flat_map(|trace| trace.capacities.iter().map(move |&n| (trace, n))).collect();
    let progress = progress::bar("replaying", cases.len() as u64);
    let mut gaps = Vec::new();
    for (trace, capacity) in progress.wrap_iter(cases.into_iter()) {
        let [ours, lru, quick_cache, moka] = trace.hit_ratios(capacity, options.rounds);
        let bound = trace.percent(clairvoyant::hits(&trace.keys, capacity));
        let gap = ours - lru.max(quick_cache).max(moka);
        let ratios =
            cells([ours, lru, quick_cache, moka, bound].map(|ratio| format!("{ratio:.2}")));
        table += &format!("{:width$}{capacity:>13}{ratios}{gap:>+13.2}\n", trace.name);
        gaps.push(gap);
    }
    drop(progress);
    writeln!(std::io::stdout(), "{table}")?;

    let mut report =
        Report::new("The default table policy's hit ratio less the best other cache's");
    report.measurement("mean gap", gaps.iter().sum::<f64>() / gaps.len() as f64, "points");
    let worst_gap = gaps.into_iter().fold(f64::INFINITY, f64::min);
    report.figure("worst_gap", worst_gap, Target::AtLeast { bar: -1.0, goal: 0.0 });
    Ok(report)
}

fn real_traces() -> Result<Vec<Trace>> {
    let Some(data) = std::env::var_os("DAYTANK_DATA").filter(|folder| !folder.is_empty()) else {
        eprintln!("Skipping the real traces: DAYTANK_DATA is not set.");
        return Ok(Vec::new());
    };
    let folder = Path::new(&data).join("traces");
    REAL_TRACES
        .iter()
        .map(|(name, sizes)| Trace::read(&folder.join(name), sizes.to_vec()))
        .collect()
}

fn cells<T: std::fmt::Display>(values: impl IntoIterator<Item = T>) -> String {
    values.into_iter().map(|value| format!("{value:>13}")).collect()
}

impl Trace {
    fn read(path: &Path, capacities: Vec<usize>) -> Result<Self> {
        let name = path.file_name().unwrap_or_default().display().to_string();
        Ok(Self { name, keys: file::read(path)?, capacities })
    }

    /// Ours, LRU's, quick_cache's and moka's. All but LRU's vary a little with their hash seeds.
    fn hit_ratios(&self, capacity: usize, rounds: u32) -> [f64; 4] {
        // Room beyond the trace's length changes nothing, and a cache might try to allocate it.
        let capacity = capacity.min(2 * self.keys.len());
        let median = |hits: fn(&[u64], usize) -> usize, rounds| {
            let samples: Vec<_> = (0..rounds).map(|_| hits(&self.keys, capacity)).collect();
            rounds::median(&samples, |&hits| self.percent(hits))
        };
        [
            median(caches::tier::<Adaptive>, rounds),
            median(caches::tier::<Lru>, 1),
            median(caches::quick_cache, rounds),
            median(caches::moka, rounds),
        ]
    }

    fn percent(&self, hits: usize) -> f64 {
        100.0 * hits as f64 / self.keys.len() as f64
    }
}
