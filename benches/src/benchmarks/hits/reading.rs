use std::sync::{Arc, Barrier};
use std::time::Instant;

use anyhow::{Context, Result};

use crate::data::Position;

pub(super) struct Sample {
    pub(super) reads_per_second: f64,
    pub(super) total_amount: u64,
}

/// Has each thread read its first keys untimed, and then all of them their second keys at once.
pub(super) fn read(
    keys_by_thread: &[(&[i64], &[i64])],
    get: impl Fn(&i64) -> Result<Option<Arc<Position>>> + Sync,
) -> Result<Sample> {
    let ready = Barrier::new(keys_by_thread.len());
    let pass = |keys: &[i64]| -> Result<u64> {
        let mut total = 0;
        for key in keys {
            total += get(key)?.context("a row is not held")?.amount as u64;
        }
        Ok(total)
    };
    let work = |(untimed, keys): (&[i64], &[i64])| -> Result<_> {
        // A failure still has to reach the barrier.
        let warmed = pass(untimed);
        ready.wait();
        warmed?;
        let start = Instant::now();
        let total = pass(keys)?;
        Ok((start, Instant::now(), total))
    };
    let runs =
        crate::rounds::on_threads(keys_by_thread.len(), |thread| work(keys_by_thread[thread]))?;
    let start = runs.iter().map(|run| run.0).min().context("no threads")?;
    let end = runs.iter().map(|run| run.1).max().context("no threads")?;
    let reads: usize = keys_by_thread.iter().map(|(_, keys)| keys.len()).sum();
    Ok(Sample {
        reads_per_second: reads as f64 / (end - start).as_secs_f64(),
        total_amount: runs.iter().map(|run| run.2).sum(),
    })
}
