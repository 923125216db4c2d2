use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use daytank_model::ObjectMeta;

use super::envelope::Envelope;

/// An object in memory.
pub(super) struct Held {
    pub(super) envelope: Envelope,
    /// In a shared set, the number at which the log ended when the store had this value.
    pub(super) as_of: u64,
    accesses: AtomicU64,
    used_at: AtomicU64,
    /// It was read since the store last heard of it.
    pub(super) touched: Flag,
    /// The store has a backup of it. This and `doubtful` change only under the set's lock.
    pub(super) stored: Flag,
    /// A write of its key failed, so the store may have anything under that key, or nothing.
    pub(super) doubtful: Flag,
}

#[derive(Default)]
pub(super) struct Flag(AtomicBool);

/// The largest number that every store can keep.
const LARGEST: u64 = i64::MAX as u64;

impl Held {
    pub(super) fn new(envelope: Envelope, accesses: u64, used_at: u64) -> Self {
        Self {
            envelope,
            as_of: 0,
            accesses: accesses.min(LARGEST).into(),
            used_at: used_at.into(),
            touched: Flag::default(),
            stored: Flag::default(),
            doubtful: Flag::default(),
        }
    }

    pub(super) fn record_access(&self, at: u64) {
        self.accesses.fetch_add(1, Relaxed);
        self.used_at.store(at, Relaxed);
        self.touched.set(true);
    }

    pub(super) fn used_at(&self) -> u64 {
        self.used_at.load(Relaxed)
    }

    /// Whether it can leave memory without a write.
    pub(super) fn is_backed_up(&self) -> bool {
        self.stored.get() && !self.doubtful.get()
    }

    /// Whether the store may have a row under its key.
    pub(super) fn may_have_row(&self) -> bool {
        self.stored.get() || self.doubtful.get()
    }

    pub(super) fn meta(&self, time_to_idle: Option<Duration>) -> ObjectMeta {
        let used_at = self.used_at();
        let idle_end = time_to_idle.map(|span| deadline(used_at / 1000, span));
        let expires_at = idle_end.into_iter().chain(self.envelope.end_of_life()).min();
        ObjectMeta::new(self.accesses.load(Relaxed).min(LARGEST), used_at, expires_at)
    }
}

/// The Unix milliseconds that lie `span` after `start`.
pub(super) fn deadline(start: u64, span: Duration) -> u64 {
    (u128::from(start) + span.as_millis()).min(LARGEST.into()) as u64
}

pub(super) fn has_expired(meta: ObjectMeta, now: u64) -> bool {
    meta.expires_at.is_some_and(|end| end <= now)
}

impl Flag {
    pub(super) fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Returns what it was before.
    pub(super) fn set(&self, value: bool) -> bool {
        self.0.swap(value, Relaxed)
    }
}
