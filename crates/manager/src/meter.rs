//! The counters behind [`TableStats`].

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use daytank_memory_cache::Counter;
use daytank_model::{StatementKind, StatementStats, TableStats};

#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) totals: Box<Totals>,
}

/// Counts that change no more often than a statement runs, and so can share cache lines.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) rows_loaded: Total,
    pub(crate) rows_restored: Total,
    pub(crate) evictions: Total,
    pub(crate) conflicts: Total,
    /// The count, the nanoseconds together and those of the slowest, for each kind.
    statements: [[AtomicU64; 3]; StatementKind::ALL.len()],
}

#[derive(Default)]
pub(crate) struct Total(AtomicU64);

impl Total {
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }
}

impl Meter {
    pub(crate) fn timed<T>(&self, kind: StatementKind, statement: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let outcome = statement();
        let nanos = started.elapsed().as_nanos() as u64;
        let [count, total, slowest] = &self.totals.statements[kind as usize];
        count.fetch_add(1, Relaxed);
        total.fetch_add(nanos, Relaxed);
        slowest.fetch_max(nanos, Relaxed);
        outcome
    }

    pub(crate) fn read(&self, name: &str) -> TableStats {
        let totals = &self.totals;
        let mut stats = TableStats::default();
        stats.name = name.to_owned();
        stats.hits = self.hits.get();
        stats.misses = self.misses.get();
        stats.rows_loaded = totals.rows_loaded.0.load(Relaxed);
        stats.rows_restored = totals.rows_restored.0.load(Relaxed);
        stats.evictions = totals.evictions.0.load(Relaxed);
        stats.conflicts = totals.conflicts.0.load(Relaxed);
        for (&kind, figures) in StatementKind::ALL.iter().zip(&totals.statements) {
            let [count, total, slowest] = figures.each_ref().map(|figure| figure.load(Relaxed));
            let (total, slowest) = (Duration::from_nanos(total), Duration::from_nanos(slowest));
            stats.statements.push(StatementStats::new(kind, count, total, slowest));
        }
        stats
    }

    pub(crate) fn reset(&self) {
        self.hits.reset();
        self.misses.reset();
        let Totals { rows_loaded, rows_restored, evictions, conflicts, statements } = &*self.totals;
        let totals = [rows_loaded, rows_restored, evictions, conflicts].map(|total| &total.0);
        for figure in totals.into_iter().chain(statements.iter().flatten()) {
            figure.store(0, Relaxed);
        }
    }
}
