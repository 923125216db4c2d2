use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use daytank_model::{ObjectChange, ObjectMeta};

use crate::objects::envelope::Envelope;

/// An object in memory.
pub(crate) struct Entry {
    envelope: Envelope,
    /// In a shared set, the number at which the log ended when the store had this value.
    as_of: u64,
    accesses: AtomicU64,
    used_at: AtomicU64,
    /// It was read since the store last heard of it.
    touched: AtomicBool,
    /// The store has a backup of it. This and `doubtful` change only under memory's lock.
    stored: AtomicBool,
    /// A write of its key failed, so the store may have anything under that key, or nothing.
    doubtful: AtomicBool,
}

/// The largest number that every store can keep.
const LARGEST: u64 = i64::MAX as u64;

impl Entry {
    pub(crate) fn new(envelope: Envelope, accesses: u64, used_at: u64) -> Self {
        let (accesses, used_at) = (accesses.min(LARGEST).into(), used_at.into());
        let (touched, stored, doubtful) = Default::default();
        Self { envelope, as_of: 0, accesses, used_at, touched, stored, doubtful }
    }

    /// The same object, as the store had it when its log ended at `number`.
    pub(crate) fn stored_as_of(self, number: u64) -> Self {
        Self { as_of: number, stored: true.into(), ..self }
    }

    pub(crate) fn envelope(&self) -> &Envelope {
        &self.envelope
    }

    pub(crate) fn record_access(&self, at: u64) {
        self.accesses.fetch_add(1, Relaxed);
        self.used_at.store(at, Relaxed);
        self.touched.store(true, Relaxed);
    }

    /// Whether the store may have a row under its key.
    pub(crate) fn may_have_row(&self) -> bool {
        self.is_stored() || self.is_doubtful()
    }

    pub(crate) fn meta(&self, time_to_idle: Option<Duration>) -> ObjectMeta {
        let used_at = self.used_at();
        let idle_end = time_to_idle.map(|span| deadline(used_at / 1000, span));
        let expires_at = idle_end.into_iter().chain(self.envelope.end_of_life()).min();
        ObjectMeta::new(self.accesses.load(Relaxed).min(LARGEST), used_at, expires_at)
    }

    /// What would bring its row up to date. The store is taken to hear of its reads with that.
    pub(crate) fn change<'a>(
        &'a self,
        key: &'a str,
        time_to_idle: Option<Duration>,
    ) -> Option<ObjectChange<'a>> {
        let was_touched = self.touched.swap(false, Relaxed);
        if self.is_backed_up() {
            return was_touched.then(|| ObjectChange::Touch(key, self.meta(time_to_idle)));
        }
        Some(ObjectChange::Put(key, self.envelope.bytes(), self.meta(time_to_idle)))
    }

    /// Records a change to its row that was made, and says whether the row was its backup before.
    pub(super) fn note_write(&self, change: ObjectChange<'_>) -> bool {
        let is_own = |value| std::ptr::eq(value, self.envelope.bytes());
        self.doubtful.store(false, Relaxed);
        self.stored.swap(matches!(change, ObjectChange::Put(_, value, _) if is_own(value)), Relaxed)
    }

    /// Records that a change to its row failed, or may have.
    pub(super) fn note_failure(&self, was_touch: bool) {
        if was_touch { &self.touched } else { &self.doubtful }.store(true, Relaxed);
    }

    pub(super) fn as_of(&self) -> u64 {
        self.as_of
    }

    pub(super) fn used_at(&self) -> u64 {
        self.used_at.load(Relaxed)
    }

    pub(super) fn is_touched(&self) -> bool {
        self.touched.load(Relaxed)
    }

    pub(super) fn is_stored(&self) -> bool {
        self.stored.load(Relaxed)
    }

    pub(super) fn is_doubtful(&self) -> bool {
        self.doubtful.load(Relaxed)
    }

    /// Whether it can leave memory without a write.
    pub(super) fn is_backed_up(&self) -> bool {
        self.is_stored() && !self.is_doubtful()
    }
}

/// The Unix milliseconds that lie `span` after `start`.
pub(crate) fn deadline(start: u64, span: Duration) -> u64 {
    (u128::from(start) + span.as_millis()).min(LARGEST.into()) as u64
}

pub(crate) fn has_expired(meta: ObjectMeta, now: u64) -> bool {
    meta.expires_at.is_some_and(|end| end <= now)
}
