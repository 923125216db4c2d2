use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use daytank_model::{Clock, Moment};

/// Until when a cache may answer from memory.
///
/// Each read compares it with the clock. A flag that another thread clears would be wrong after the
/// whole process had been paused.
pub(crate) struct Lease {
    until: AtomicU64,
    clock: Clock,
}

impl Lease {
    /// A lease that has yet to begin.
    pub(crate) fn new(clock: Clock) -> Self {
        Self { until: AtomicU64::new(0), clock }
    }

    /// A lease for memory that nothing confirms.
    pub(crate) fn endless(clock: Clock) -> Self {
        Self { until: AtomicU64::new(u64::MAX), clock }
    }

    #[inline]
    pub(crate) fn is_live(&self) -> bool {
        let until = self.until.load(Acquire);
        until == u64::MAX || self.clock.now().as_nanos() < until
    }

    /// Whether it reaches as far as this moment, though it may have run out since.
    pub(crate) fn covers(&self, moment: Moment) -> bool {
        moment.as_nanos() < self.until.load(Acquire)
    }

    pub(crate) fn now(&self) -> Moment {
        self.clock.now()
    }

    /// Lets it run for `span` from `confirmed`, which is when the poll that vouches for memory began.
    pub(crate) fn renew(&self, confirmed: Moment, span: Duration) {
        let until = confirmed.plus(span.saturating_sub(Clock::RESOLUTION));
        self.until.store(until.as_nanos(), Release);
    }

    pub(crate) fn revoke(&self) {
        self.until.store(0, Release);
    }
}
