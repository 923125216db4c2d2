//! The counters behind [`TableStats`].

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use daytank_memory_cache::Counter;
use daytank_model::{StatementKind, StatementStats, TableStats};

#[derive(Default)]
pub(crate) struct Meter {
    hits: Counter,
    misses: Counter,
    rare: Box<Rare>,
}

/// A count other than hits and misses.
#[derive(Clone, Copy)]
pub(crate) enum Total {
    RowsLoaded,
    RowsRestored,
    Evictions,
    Conflicts,
}

/// Counts that change no more often than a statement runs, and so can share cache lines. Those
/// that a miss raises come first, and lie in one.
#[derive(Default)]
#[repr(C, align(64))]
struct Rare {
    totals: [AtomicU64; 4],
    /// The count, the nanoseconds together and those of the slowest, for each kind.
    statements: [[AtomicU64; 3]; StatementKind::ALL.len()],
}

impl Meter {
    /// Counts reads that memory answered, or that it did not.
    #[inline]
    pub(crate) fn add_reads(&self, hit: bool, reads: usize) {
        if hit { &self.hits } else { &self.misses }.add(reads as u64);
    }

    pub(crate) fn hits(&self) -> u64 {
        self.hits.get()
    }

    pub(crate) fn add(&self, total: Total, amount: usize) {
        if amount > 0 {
            self.rare.totals[total as usize].fetch_add(amount as u64, Relaxed);
        }
    }

    pub(crate) fn timed<T>(&self, kind: StatementKind, statement: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let outcome = statement();
        self.add_statement(kind, started);
        outcome
    }

    pub(crate) fn add_statement(&self, kind: StatementKind, started: Instant) {
        let nanos = started.elapsed().as_nanos() as u64;
        let [count, total, slowest] = &self.rare.statements[kind as usize];
        count.fetch_add(1, Relaxed);
        total.fetch_add(nanos, Relaxed);
        slowest.fetch_max(nanos, Relaxed);
    }

    pub(crate) fn read(&self, name: &str) -> TableStats {
        let mut stats = TableStats::default();
        stats.name = name.to_owned();
        (stats.hits, stats.misses) = (self.hits.get(), self.misses.get());
        [stats.rows_loaded, stats.rows_restored, stats.evictions, stats.conflicts] =
            self.rare.totals.each_ref().map(|total| total.load(Relaxed));
        for (&kind, figures) in StatementKind::ALL.iter().zip(&self.rare.statements) {
            let [count, total, slowest] = figures.each_ref().map(|figure| figure.load(Relaxed));
            let (total, slowest) = (Duration::from_nanos(total), Duration::from_nanos(slowest));
            stats.statements.push(StatementStats::new(kind, count, total, slowest));
        }
        stats
    }

    pub(crate) fn reset(&self) {
        self.hits.reset();
        self.misses.reset();
        for figure in self.rare.totals.iter().chain(self.rare.statements.iter().flatten()) {
            figure.store(0, Relaxed);
        }
    }
}
