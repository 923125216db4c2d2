//! One round of reading a cache while another process writes.
//!
//! A write's staleness is the time from its commit until the cache gives the new row. One thread
//! reads random keys at full speed, and another asks for each written row every millisecond until
//! it is fresh, so that the result does not depend on when the first happens to come by.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::writer::{self, Commit};
use super::{Args, TIME_TO_LIVE};
use crate::data::Position;
use crate::rounds::{joined, quantile};

pub(super) struct Sample {
    pub(super) p99_seconds: f64,
    /// Rows read from the database during the writes.
    pub(super) rows_read: u64,
    pub(super) reads_per_second: f64,
}

pub(super) fn measure(
    args: &Args,
    url: &str,
    get: impl Fn(i64) -> Result<Arc<Position>> + Sync,
    rows_read: impl Fn() -> u64,
) -> Result<Sample> {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let reader = scope.spawn(|| read_until(&stop, args.rows, &get));
        // Only after a whole time to live do entries expire as fast as they come.
        thread::sleep(TIME_TO_LIVE * 5 / 4);
        let before = rows_read();
        let probed = writer::paced(args, url, |commits| probe(commits, &get, &rows_read));
        stop.store(true, Ordering::Relaxed);
        let reads_per_second = joined(reader)?;
        let (delays, after) = probed?;
        Ok(Sample {
            p99_seconds: quantile(delays, 0.99),
            rows_read: after - before,
            reads_per_second,
        })
    })
}

fn read_until(
    stop: &AtomicBool,
    rows: u32,
    get: impl Fn(i64) -> Result<Arc<Position>>,
) -> Result<f64> {
    let mut random = fastrand::Rng::with_seed(0);
    let (start, mut reads) = (Instant::now(), 0_u64);
    while !stop.load(Ordering::Relaxed) {
        let key = random.i64(1..=rows.into());
        ensure!(get(key)?.id == key, "the cache gave another row for key {key}");
        reads += 1;
    }
    Ok(reads as f64 / start.elapsed().as_secs_f64())
}

/// Returns each write's staleness in seconds, and the count of rows read when the writes ended.
fn probe(
    commits: &Receiver<Commit>,
    get: impl Fn(i64) -> Result<Arc<Position>>,
    rows_read: impl Fn() -> u64,
) -> Result<(Vec<f64>, u64)> {
    let (mut unseen, mut delays, mut rows_at_end) = (Vec::new(), Vec::new(), None);
    loop {
        unseen.extend(commits.try_iter());
        match commits.try_recv() {
            Ok(commit) => unseen.push(commit),
            Err(TryRecvError::Empty) => {}
            // Waiting for the last stale rows takes longer on one side, so it is not counted.
            Err(TryRecvError::Disconnected) => {
                rows_at_end = rows_at_end.or_else(|| Some(rows_read()))
            }
        }
        for commit in std::mem::take(&mut unseen) {
            let is_fresh = get(commit.key)?.version >= commit.version;
            let delay = commit.time.elapsed().unwrap_or_default();
            if is_fresh {
                delays.push(delay.as_secs_f64());
            } else {
                ensure!(delay < 30 * TIME_TO_LIVE, "row {} is stale after {delay:?}", commit.key);
                unseen.push(commit);
            }
        }
        if let (Some(rows), true) = (rows_at_end, unseen.is_empty()) {
            return Ok((delays, rows));
        }
        thread::sleep(Duration::from_millis(1));
    }
}
