//! Bounds the bytes that a table's statements have in flight.
//!
//! A driver may hold a whole result beside the rows decoded from it, and nothing says beforehand how
//! large rows are. So statements start small, and grow as their rows are weighed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use daytank_memory_cache::{Budget, Unit};
use daytank_model::Row;

const FIRST_ROWS: usize = 8;
/// A statement may bring this many times the rows that have been seen.
const GROWTH: usize = 8;
/// A preload runs one statement at a time until they can have this many rows.
const PARALLEL_ROWS: usize = 1024;
/// How many rows of a statement are weighed at most.
const SAMPLE: usize = 256;

const MAX_STATEMENT_BYTES: usize = 16 << 20;
/// Under a budget, statements side by side bring as much as it holds, and at least this.
const MIN_BYTES_IN_FLIGHT: usize = 4 << 20;
/// Fewer statements run side by side before each gets smaller than this.
const MIN_STATEMENT_BYTES: usize = 2 << 20;
/// Rows above this size are worth a second statement to keep an index value's rows in bounds.
const WIDE_ROW_BYTES: usize = 4 << 10;

pub(crate) struct BatchSize {
    budget: Option<Budget>,
    max_threads: usize,
    /// It rises at once and falls by halves, and is 0 until a row has been seen.
    row_bytes: AtomicUsize,
    rows_seen: AtomicUsize,
}

impl BatchSize {
    pub(super) fn new(budget: Option<Budget>, max_threads: usize) -> Self {
        Self { budget, max_threads, row_bytes: 0.into(), rows_seen: 0.into() }
    }

    pub(crate) fn learn<R: Row>(&self, rows: &[Arc<R>]) {
        let sample = rows.iter().step_by(rows.len() / SAMPLE + 1);
        let count = sample.len();
        let heap = sample.fold(0usize, |sum, row| sum.saturating_add(row.heap_size()));
        if let Some(heap) = heap.checked_div(count) {
            let bytes = heap.saturating_add(size_of::<R>() + 16);
            self.row_bytes.store(bytes.max(self.row_bytes() / 2), Relaxed);
            self.rows_seen.store(self.rows_seen.load(Relaxed).saturating_add(rows.len()), Relaxed);
        }
    }

    pub(crate) fn row_bytes(&self) -> usize {
        self.row_bytes.load(Relaxed)
    }

    /// How many statements may run side by side.
    pub(crate) fn threads(&self) -> usize {
        self.max_threads.min(self.bytes_in_flight() / MIN_STATEMENT_BYTES)
    }

    /// How many rows the next statement may bring.
    pub(crate) fn rows(&self) -> usize {
        self.rows_earned().min(self.rows_that_fit())
    }

    /// Whether statements are still too small to be worth running side by side.
    pub(crate) fn is_starting(&self, chunk_rows: usize) -> bool {
        self.rows_earned() < PARALLEL_ROWS.min(chunk_rows).min(self.rows_that_fit())
    }

    /// How many keys the next statement may ask for, after one that asked for `last`.
    pub(crate) fn keys(&self, last: usize) -> usize {
        match (&self.budget, self.row_bytes()) {
            // Every row that it brings is kept or returned, so there is no call for a slow start.
            (None, _) => self.rows_that_fit(),
            // Keys that have no row teach nothing, and many of them should not take many statements.
            (_, 0) => FIRST_ROWS.max(2 * last),
            _ => self.rows(),
        }
    }

    /// Whether the rows of one index value could be too much for one statement.
    pub(crate) fn may_be_wide(&self) -> bool {
        self.budget.is_some() && !(1..=WIDE_ROW_BYTES).contains(&self.row_bytes())
    }

    fn rows_earned(&self) -> usize {
        self.rows_seen.load(Relaxed).saturating_mul(GROWTH).saturating_add(FIRST_ROWS)
    }

    fn rows_that_fit(&self) -> usize {
        let bytes = MAX_STATEMENT_BYTES.min(self.bytes_in_flight() / self.threads());
        bytes.checked_div(self.row_bytes()).unwrap_or(usize::MAX).max(1)
    }

    fn bytes_in_flight(&self) -> usize {
        let Some(budget) = &self.budget else { return usize::MAX };
        let each = if budget.unit() == Unit::Bytes { 1 } else { self.row_bytes() };
        let limit = usize::try_from(budget.limit()).unwrap_or(usize::MAX);
        limit.saturating_mul(each).max(MIN_BYTES_IN_FLIGHT)
    }
}
