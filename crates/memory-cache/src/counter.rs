use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;

/// How many cache lines a striped structure spreads its threads over.
pub(crate) const STRIPES: usize = 16;

/// A count that many threads raise without sharing a cache line.
#[derive(Debug, Default)]
pub struct Counter {
    stripes: Box<[CachePadded<AtomicU64>; STRIPES]>,
}

impl Counter {
    /// Raises the count, and returns what the calling thread's stripe held before.
    #[inline]
    pub fn add(&self, amount: u64) -> u64 {
        self.stripes[stripe()].fetch_add(amount, Ordering::Relaxed)
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.load(Ordering::Relaxed)).sum()
    }

    /// Sets the count to zero.
    pub fn reset(&self) {
        self.stripes.iter().for_each(|stripe| stripe.store(0, Ordering::Relaxed));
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
