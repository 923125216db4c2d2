//! `get_or_insert_with`: one computation for a key at a time, void if a write overtakes it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::ThreadId;

use super::key::Key;
use crate::support::{Leader, SingleFlight};

/// The computations under way in one set.
pub(super) struct Computations(SingleFlight<Key, (), Origin>);

/// The right to cache a computed object. Dropping it, in a panic too, lets the others go on.
pub(super) struct Computation(Leader<Key, (), Origin>);

#[derive(Default)]
struct Origin {
    /// `None` for an async task.
    thread: Option<ThreadId>,
    /// In a shared set, the number at which the log ended when the store was first read for the key.
    read_at: OnceLock<u64>,
    /// In a shared set, the last entry of the log that was seen to name the key.
    changed_at: AtomicU64,
}

impl Computations {
    pub(super) fn new() -> Self {
        Self(SingleFlight::new())
    }

    /// Starts a computation, or waits for another thread's and gives `None`, however that fares.
    pub(super) fn start_or_wait(&self, key: &Key) -> Option<Computation> {
        let thread = Some(std::thread::current().id());
        let mut leader = self.0.leader(Origin { thread, ..Origin::default() });
        match leader.lead(key) {
            Err(other) if other.tag().thread.is_some() && other.tag().thread != thread => {
                let _ = other.wait();
                None
            }
            // A thread must not wait for itself, as one that steals rayon's work would, nor for a
            // task, which may need this thread. It computes again, and leaves the caching to them.
            _ => Some(Computation(leader)),
        }
    }

    /// Starts an async task's computation, or else drops `waker` once it is worth looking again.
    pub(super) fn start_or_wake(&self, key: &Key, waker: Box<dyn Send>) -> Option<Computation> {
        let mut leader = self.0.leader(Origin::default());
        leader.lead_or_wake(key, Some(waker)).ok().map(|()| Computation(leader))
    }

    pub(super) fn void(&self, key: &str) {
        self.0.forget(key);
    }

    pub(super) fn void_all(&self) {
        self.0.forget_all();
    }

    /// Records that a key was read when the log ended at `number`.
    pub(super) fn note_read(&self, key: &str, number: u64) {
        if let Some(flight) = self.0.get(key) {
            flight.tag().read_at.get_or_init(|| number);
        }
    }

    /// Records that the log's entry `number` names a key, or with `None` all of them.
    pub(super) fn note_change(&self, key: Option<&str>, number: u64) {
        let note = |origin: &Origin| origin.changed_at.store(number, Relaxed);
        match key {
            Some(key) => self.0.get(key).iter().for_each(|flight| note(flight.tag())),
            None => self.0.for_each_tag(note),
        }
    }
}

impl Computation {
    pub(super) fn is_current(&self) -> bool {
        self.0.keys().first().is_some_and(|key| self.0.leads(key))
    }

    /// The place in the log up to which nobody has written the key since it was found empty. The
    /// log had been applied up to `cursor` before this call.
    pub(super) fn unchanged_until(&self, cursor: u64) -> Option<u64> {
        let Origin { read_at, changed_at, .. } = self.0.tag();
        let read_at = read_at.get().copied().unwrap_or(0);
        (self.is_current() && changed_at.load(Relaxed) <= read_at).then(|| read_at.max(cursor))
    }
}
