//! `get_or_insert_with`: one computation for a key at a time, void if a write overtakes it.

use std::thread::ThreadId;

use daytank_model::{Codec, Result};

use super::set::{Set, State};
use crate::flight::{Flight, Pilot, flight};

/// A computation under way. A write of its key takes it off the list, which voids it.
pub(super) struct Fill {
    pub(super) flight: Flight<()>,
    /// `None` for an async task.
    pub(super) thread: Option<ThreadId>,
    /// One for each task that waits. Dropping it wakes the task.
    pub(super) waiters: Vec<Box<dyn Send>>,
    /// In a shared set, the number at which the log ended when the store was first read for the key.
    pub(super) read_at: Option<u64>,
    /// In a shared set, the last entry of the log that was seen to name the key.
    pub(super) changed_at: u64,
}

/// The caller that computes. Dropping it, in a panic too, lets the others go on.
pub(super) struct Filler<'a> {
    pub(super) set: &'a Set,
    pub(super) key: &'a str,
    pub(super) pilot: Pilot<()>,
}

impl Set {
    pub(super) fn get_or_insert_with<T: 'static, E>(
        &self,
        key: &str,
        codec: &dyn Codec<T>,
        compute: impl FnOnce() -> Result<T, E>,
    ) -> Result<Result<T, E>> {
        let filler = loop {
            self.ensure_lease()?;
            if let Some(held) = self.tier.get(key) {
                return self.hit(&held, codec).map(Ok);
            }
            match self.start_fill(key) {
                Ok(filler) => break filler,
                // However the other caller fares, this one looks again.
                Err(flight) => _ = flight.wait(),
            }
        };
        if let Some(value) = self.get(key, codec)? {
            return Ok(Ok(value));
        }
        let computed = compute();
        if let Ok(value) = &computed {
            self.put(key, self.seal(codec, value, self.time_to_live)?, Some(&filler))?;
        }
        Ok(computed)
    }

    fn start_fill<'a>(&'a self, key: &'a str) -> Result<Filler<'a>, Flight<()>> {
        let thread = Some(std::thread::current().id());
        let (pilot, flight) = flight();
        let mut state = self.state.lock();
        match state.fills.get(key) {
            Some(fill) if fill.thread.is_some() && fill.thread != thread => {
                return Err(fill.flight.clone());
            }
            // A thread must not wait for itself, as one that steals rayon's work would, nor for a
            // task, which may need this thread. It computes again, and leaves the caching to them.
            Some(_) => {}
            None => _ = state.fills.insert(key.into(), Fill::new(flight, thread)),
        }
        Ok(Filler { set: self, key, pilot })
    }
}

impl Fill {
    pub(super) fn new(flight: Flight<()>, thread: Option<ThreadId>) -> Self {
        Self { flight, thread, waiters: Vec::new(), read_at: None, changed_at: 0 }
    }
}

impl Filler<'_> {
    pub(super) fn is_current(&self, state: &State) -> bool {
        state.fills.get(self.key).is_some_and(|fill| self.pilot.flies(&fill.flight))
    }

    /// The place in the log up to which nobody has written the key since it was found empty.
    pub(super) fn unchanged_until(&self, state: &State) -> Option<u64> {
        let fill = state.fills.get(self.key).filter(|_| self.is_current(state))?;
        let read_at = fill.read_at.unwrap_or(0);
        (fill.changed_at <= read_at).then(|| read_at.max(state.ticket().cursor))
    }
}

impl Drop for Filler<'_> {
    fn drop(&mut self) {
        let mut state = self.set.state.lock();
        if self.is_current(&state) {
            state.fills.remove(self.key);
        }
        self.pilot.land(Ok(()));
    }
}
