use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

/// How many cache lines a striped structure spreads its threads over.
pub(crate) const STRIPES: usize = 16;

/// A count that many threads raise, each in a cell of its own, with no atomic write.
#[derive(Debug, Default)]
pub struct Counter {
    /// A thread that ends leaves its cell, count and all, to a later one.
    cells: ThreadLocal<CachePadded<AtomicU64>>,
    /// The total at the last reset.
    base: AtomicU64,
}

impl Counter {
    /// Raises the count.
    #[inline]
    pub fn add(&self, amount: u64) {
        let cell = self.cells.get_or_default();
        cell.store(cell.load(Ordering::Relaxed) + amount, Ordering::Relaxed);
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.total().saturating_sub(self.base.load(Ordering::Relaxed))
    }

    /// Sets the count to zero.
    pub fn reset(&self) {
        self.base.store(self.total(), Ordering::Relaxed);
    }

    fn total(&self) -> u64 {
        self.cells.iter().map(|cell| cell.load(Ordering::Relaxed)).sum()
    }
}

/// The calling thread's stripe.
#[inline]
pub(crate) fn stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: Cell<usize> = const { Cell::new(usize::MAX) });
    if STRIPE.get() == usize::MAX {
        STRIPE.set(NEXT.fetch_add(1, Ordering::Relaxed) % STRIPES);
    }
    STRIPE.get() % STRIPES
}
