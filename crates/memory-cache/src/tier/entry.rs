use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use daytank_model::{Clock, Moment};

/// An entry on its way into a [`Tier`](super::Tier).
#[derive(Debug)]
pub struct NewEntry<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) weight: u64,
    expires: Option<Moment>,
}

/// The id of an entry that the ledger does not follow, since it can neither be evicted nor expire.
pub(super) const UNRECORDED: u32 = u32::MAX;

/// An entry can lie across two cache lines. The fields that every hit reads are kept together.
#[repr(C)]
pub(super) struct Entry<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) id: u32,
    /// The round in which the policy last heard of a read of this entry.
    pub(super) heard: AtomicU32,
    /// Boxed, so that entries which never expire stay small.
    pub(super) timing: Option<Box<Timing>>,
}

pub(super) struct Timing {
    end_of_life: Moment,
    deadline: AtomicU64,
}

impl<K, V> NewEntry<K, V> {
    /// An entry that costs `weight` in its budget's unit.
    pub fn new(key: K, value: V, weight: u64) -> Self {
        Self { key, value, weight, expires: None }
    }

    /// Ends the entry's life at this moment, in place of the tier's time to live.
    #[must_use]
    pub fn expires_at(mut self, moment: Moment) -> Self {
        self.expires = Some(moment);
        self
    }
}

impl Timing {
    pub(super) fn start<K, V>(
        entry: &NewEntry<K, V>,
        time_to_live: Option<Duration>,
        time_to_idle: Option<Duration>,
        clock: &Clock,
    ) -> Option<Box<Self>> {
        let from_now = |span: Option<Duration>| span.map_or(Moment::NEVER, |s| clock.now().plus(s));
        let end_of_life = entry.expires.unwrap_or_else(|| from_now(time_to_live));
        let deadline = end_of_life.min(from_now(time_to_idle));
        (deadline != Moment::NEVER)
            .then(|| Box::new(Self { end_of_life, deadline: deadline.as_nanos().into() }))
    }

    pub(super) fn deadline(&self) -> Moment {
        Moment::from_nanos(self.deadline.load(Relaxed))
    }

    /// Says whether the entry is still alive, and if so starts its idle time again.
    #[inline]
    pub(super) fn renew(&self, now: Moment, time_to_idle: Option<Duration>) -> bool {
        let deadline = self.deadline();
        if now >= deadline {
            return false;
        }
        let later = time_to_idle.map_or(deadline, |idle| now.plus(idle).min(self.end_of_life));
        if later > deadline {
            self.deadline.fetch_max(later.as_nanos(), Relaxed);
        }
        true
    }
}
