//! Carries reads to the eviction policy without making hits wait for it.
//!
//! Time is cut into rounds, and an entry reports only its first read in each. Every insertion starts
//! a round, so the policy sees nearly every read while there are misses to decide on, and a cache
//! that only hits does almost no writing to shared memory.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use daytank_model::EvictionPolicy;
use parking_lot::Mutex;

use super::note::Mark;
use crate::ledger::Ledger;

/// How many buffers the threads are spread over.
const STRIPES: usize = 16;

/// A thread hands its reads over once it has this many, if the ledger is free.
const BATCH: usize = 64;

/// While the ledger stays busy, reads beyond this many are not reported.
const BACKLOG: usize = 1024;

pub(super) struct Reads {
    every_read: bool,
    round: CachePadded<AtomicU32>,
    /// One bit for each buffer that may hold something.
    waiting: CachePadded<AtomicU32>,
    buffers: Box<[CachePadded<Mutex<Vec<u32>>>; STRIPES]>,
}

impl Reads {
    pub(super) fn new(policy: Option<&dyn EvictionPolicy>) -> Self {
        Self {
            every_read: policy.is_some_and(EvictionPolicy::needs_every_read),
            round: CachePadded::default(),
            waiting: CachePadded::default(),
            buffers: Box::default(),
        }
    }

    pub(super) fn is_exact(&self) -> bool {
        self.every_read
    }

    /// Starts a round, and returns the one that ended.
    pub(super) fn begin_round(&self) -> u32 {
        self.round.fetch_add(1, Relaxed)
    }

    /// The entry's id, if the policy should hear of this read of it.
    #[inline]
    pub(super) fn news(&self, mark: &Mark) -> Option<u32> {
        (mark.hear(self.round.load(Relaxed)) || self.every_read).then(|| mark.id())
    }

    /// An id may be reused before its read is delivered, which only credits the wrong entry.
    #[inline(never)]
    pub(super) fn report<K>(&self, id: u32, ledger: &Mutex<Ledger<K>>) {
        if self.every_read {
            return ledger.lock().access(id);
        }
        let stripe = stripe();
        let mut buffer = self.buffers[stripe].lock();
        if buffer.is_empty() {
            self.waiting.fetch_or(1 << stripe, Relaxed);
        }
        if buffer.len() < BACKLOG {
            buffer.push(id);
        }
        // Only a try: writers take these two locks in the other order.
        if buffer.len() >= BATCH
            && let Some(mut ledger) = ledger.try_lock()
        {
            buffer.drain(..).for_each(|id| ledger.access(id));
        }
    }

    pub(super) fn drain<K>(&self, ledger: &mut Ledger<K>) {
        if self.waiting.load(Relaxed) == 0 {
            return;
        }
        let waiting = self.waiting.swap(0, Relaxed);
        for stripe in (0..STRIPES).filter(|stripe| waiting & (1 << stripe) != 0) {
            self.buffers[stripe].lock().drain(..).for_each(|id| ledger.access(id));
        }
    }
}

/// The calling thread's stripe.
#[inline]
fn stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: Cell<usize> = const { Cell::new(usize::MAX) });
    if STRIPE.get() == usize::MAX {
        STRIPE.set(NEXT.fetch_add(1, Relaxed) % STRIPES);
    }
    STRIPE.get() % STRIPES
}
