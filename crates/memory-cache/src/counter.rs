//! Counting on the path of a hit, where each instruction shows: the fewer there are, the more of the
//! next read's wait for memory overlaps this one's.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

/// This many threads at once have a seat, which is their cell in every counter.
const SEATS: usize = u32::BITS as usize;

/// One bit for each seat that a thread has.
static TAKEN: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// [`SEATS`] while the thread has none. It has no destructor, so reading it is one instruction.
    static SEAT: Cell<usize> = const { Cell::new(SEATS) };
    static TICKET: Ticket = Ticket::take();
}

/// A count that many threads raise, each in a cell of its own, with no atomic write.
#[derive(Debug, Default)]
pub struct Counter {
    /// A thread that ends leaves its cell, count and all, to a later one.
    seated: Box<[CachePadded<AtomicU64>; SEATS]>,
    /// The cells of any other threads, which take longer to find.
    standing: ThreadLocal<CachePadded<AtomicU64>>,
    /// The total at the last reset.
    base: AtomicU64,
}

/// Takes a seat if one is free, and gives it back when the thread ends.
struct Ticket;

impl Counter {
    /// Raises the count.
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        match self.seated.get(SEAT.get()) {
            Some(cell) => raise(cell, amount),
            None => self.add_standing(amount),
        }
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.total().saturating_sub(self.base.load(Relaxed))
    }

    /// Sets the count to zero.
    pub fn reset(&self) {
        self.base.store(self.total(), Relaxed);
    }

    #[cold]
    fn add_standing(&self, amount: u64) {
        let _ = TICKET.try_with(|_| ());
        raise(
            self.seated.get(SEAT.get()).unwrap_or_else(|| self.standing.get_or_default()),
            amount,
        );
    }

    fn total(&self) -> u64 {
        self.seated.iter().chain(&self.standing).map(|cell| cell.load(Relaxed)).sum()
    }
}

#[inline(always)]
fn raise(own_cell: &AtomicU64, amount: u64) {
    own_cell.store(own_cell.load(Relaxed) + amount, Relaxed);
}

impl Ticket {
    fn take() -> Self {
        let with_one_more = |taken: u32| taken.checked_add(1).map(|next| taken | next);
        if let Ok(taken) = TAKEN.fetch_update(AcqRel, Acquire, with_one_more) {
            SEAT.set(taken.trailing_ones() as usize);
        }
        Self
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let seat = SEAT.replace(SEATS);
        if seat < SEATS {
            TAKEN.fetch_and(!(1 << seat), AcqRel);
        }
    }
}

#[test]
fn no_count_is_lost_with_more_threads_than_seats_or_when_they_end() {
    let (counter, all_started) = (Counter::default(), std::sync::Barrier::new(SEATS + 8));
    let count = || {
        counter.add(1);
        all_started.wait();
        (1..5_000).for_each(|_| counter.add(1));
    };
    for _ in 0..2 {
        std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..SEATS + 8).map(|_| scope.spawn(count)));
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        assert_eq!((counter.get(), TAKEN.load(Acquire)), (5_000 * (SEATS as u64 + 8), 0));
        counter.reset();
    }
}
