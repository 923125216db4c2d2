//! What the map keeps beside a value.
//!
//! Most of a hit is the wait for the entry's cache line, so each tier uses the smallest note that it
//! can: none if nothing ever leaves by itself, a [`Mark`] under a policy, and otherwise [`Detailed`].

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use daytank_model::{Clock, Moment};

pub(super) trait Note {
    /// Keeps as much of these as it has room for.
    fn new(mark: Mark, timing: Timing) -> Self;

    fn mark(&self) -> Option<&Mark>;

    fn details(&self) -> Option<&Arc<Details>> {
        None
    }

    fn id(&self) -> u32 {
        self.mark().map_or(UNRECORDED, Mark::id)
    }
}

/// The id of an entry that the ledger does not follow, since it can neither be evicted nor expire.
pub(super) const UNRECORDED: u32 = u32::MAX;

/// Ties an entry to the ledger.
pub(super) struct Mark {
    id: AtomicU32,
    /// The round in which the policy last heard of a read of this entry.
    heard: AtomicU32,
}

/// The map's hold on an entry's details. The entry is current until this is dropped.
pub(super) struct Detailed(Arc<Details>);

/// What a hit must know of an entry, whether it comes from the map or from a user's tier.
pub(super) struct Details {
    mark: Mark,
    timing: Timing,
    is_current: AtomicBool,
}

pub(super) struct Timing {
    end_of_life: Moment,
    deadline: AtomicU64,
}

/// How long a tier's entries last.
pub(super) struct Lifetimes {
    pub(super) time_to_live: Option<Duration>,
    pub(super) time_to_idle: Option<Duration>,
    pub(super) clock: Clock,
}

impl Note for () {
    fn new(_: Mark, _: Timing) {}

    #[inline]
    fn mark(&self) -> Option<&Mark> {
        None
    }
}

impl Note for Mark {
    fn new(mark: Mark, _: Timing) -> Self {
        mark
    }

    #[inline]
    fn mark(&self) -> Option<&Mark> {
        Some(self)
    }
}

impl Note for Detailed {
    fn new(mark: Mark, timing: Timing) -> Self {
        Self(Arc::new(Details { mark, timing, is_current: true.into() }))
    }

    fn mark(&self) -> Option<&Mark> {
        Some(&self.0.mark)
    }

    #[inline]
    fn details(&self) -> Option<&Arc<Details>> {
        Some(&self.0)
    }
}

impl Drop for Detailed {
    fn drop(&mut self) {
        self.0.is_current.store(false, Release);
    }
}

impl Mark {
    #[inline]
    pub(super) fn of(id: u32, heard: u32) -> Self {
        Self { id: id.into(), heard: heard.into() }
    }

    #[inline]
    pub(super) fn id(&self) -> u32 {
        self.id.load(Relaxed)
    }

    pub(super) fn renumber(&self, id: u32) {
        self.id.store(id, Relaxed);
    }

    /// Records a read in this round, and says whether it is the first.
    #[inline]
    pub(super) fn hear(&self, round: u32) -> bool {
        let is_first = self.heard.load(Relaxed) != round;
        if is_first {
            self.heard.store(round, Relaxed);
        }
        is_first
    }
}

impl Details {
    #[inline]
    pub(super) fn mark(&self) -> &Mark {
        &self.mark
    }

    #[inline]
    pub(super) fn timing(&self) -> &Timing {
        &self.timing
    }

    #[inline]
    pub(super) fn is_current(&self) -> bool {
        self.is_current.load(Acquire)
    }
}

impl Timing {
    pub(super) fn endless() -> Self {
        Self { end_of_life: Moment::NEVER, deadline: u64::MAX.into() }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Moment {
        Moment::from_nanos(self.deadline.load(Relaxed))
    }
}

impl Lifetimes {
    /// The timing of an entry put in now, whose life may have an end of its own.
    #[inline]
    pub(super) fn start(&self, expires: Option<Moment>) -> Timing {
        let from_now =
            |span: Option<Duration>| span.map_or(Moment::NEVER, |span| self.clock.now().plus(span));
        let end_of_life = expires.unwrap_or_else(|| from_now(self.time_to_live));
        let deadline = end_of_life.min(from_now(self.time_to_idle));
        Timing { end_of_life, deadline: deadline.as_nanos().into() }
    }

    /// Says whether an entry is still alive, and if so starts its idle time again.
    #[inline]
    pub(super) fn renew(&self, timing: &Timing) -> bool {
        let deadline = timing.deadline();
        if deadline == Moment::NEVER {
            return true;
        }
        let now = self.clock.now();
        if now >= deadline {
            return false;
        }
        let idle_end = self.time_to_idle.map_or(deadline, |idle| now.plus(idle));
        let later = idle_end.min(timing.end_of_life);
        if later > deadline {
            timing.deadline.fetch_max(later.as_nanos(), Relaxed);
        }
        true
    }
}
