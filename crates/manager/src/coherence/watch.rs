use std::sync::Weak;
use std::time::Duration;

use daytank_model::{Clock, Cursor, Error, Moment, Result};
use parking_lot::Mutex;

use super::debt::{Debt, Poller, Polling};
use crate::support::{Lease, Process};

pub(crate) const DEFAULT_MAX_STALENESS: Duration = Duration::from_secs(1);

/// One cache's place in the change feed, and the lease that this earns it.
pub(crate) struct Watch {
    /// What reads go by: `earned`, except while a poll is owed.
    lease: Lease,
    earned: Lease,
    /// Both leases change under this lock.
    debt: Mutex<Debt>,
    /// `None` if the cache is not watched.
    max_staleness: Option<Duration>,
    is_off: bool,
    process: Process,
    standing: Mutex<Standing>,
    blind_spot: Mutex<Option<BlindSpot>>,
}

/// Why a cache's answers can change unseen.
struct BlindSpot {
    reason: String,
    /// When the cache was last emptied, unless it is due to be.
    since: Option<Moment>,
}

/// How far a watched cache has followed its feed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Standing {
    /// Every change up to here has been applied. It is `None` while changes go unrecorded.
    pub cursor: Option<Cursor>,
    /// When the last poll that succeeded began.
    pub confirmed: Moment,
    /// Why the latest poll did not.
    pub problem: Option<Error>,
}

impl Watch {
    /// Its lease never ends, or for a watched cache has yet to begin.
    pub(crate) fn new(max_staleness: Option<Duration>, clock: Clock) -> Self {
        let lease = if max_staleness.is_some() { Lease::new } else { Lease::endless };
        let (lease, earned) = (lease(clock.clone()), lease(clock));
        let (process, (debt, standing, blind_spot)) = (Process::current(), Default::default());
        Self { lease, earned, debt, max_staleness, is_off: false, process, standing, blind_spot }
    }

    /// Its lease never begins, for a cache that is switched off.
    pub(crate) fn off(clock: Clock) -> Self {
        let (lease, earned) = (Lease::new(clock.clone()), Lease::new(clock.clone()));
        Self { lease, earned, is_off: true, ..Self::new(None, clock) }
    }

    /// Whether the cache may answer from memory.
    #[inline]
    pub(crate) fn is_live(&self) -> bool {
        self.lease.is_live()
    }

    /// Whether a call that began at this moment, with that poll due, may be answered from memory.
    pub(crate) fn covers(&self, poll: u64, call_began: Moment) -> bool {
        (poll == 0 || self.debt.lock().has_had(poll)) && self.earned.covers(call_began)
    }

    /// [`Watch::is_live`] for a read that can wait. If this process has committed past the cache, it
    /// first has a poll bring that in.
    #[inline]
    pub(crate) fn catch_up(&self) -> bool {
        self.is_live() || self.pay_debt()
    }

    /// The poll that a read which begins now has to wait for, or 0 if none.
    #[inline]
    pub(crate) fn poll_due(&self) -> u64 {
        if self.is_live() { 0 } else { self.debt.lock().due() }
    }

    /// Whether polls keep up, even if one is owed just now.
    pub(crate) fn is_current(&self) -> bool {
        self.earned.is_live()
    }

    pub(crate) fn is_off(&self) -> bool {
        self.is_off
    }

    pub(crate) fn has_forked(&self) -> bool {
        self.process.has_forked()
    }

    /// Fails in a child of `fork`. That ends the lease there, since the call that failed may have
    /// been an invalidation.
    pub(crate) fn check_process(&self) -> Result<()> {
        self.process
            .check()
            .inspect_err(|_| [&self.lease, &self.earned].into_iter().for_each(Lease::revoke))
    }

    pub(crate) fn max_staleness(&self) -> Option<Duration> {
        self.max_staleness
    }

    pub(crate) fn standing(&self) -> Standing {
        self.standing.lock().clone()
    }

    /// The age of the last confirmation, if the cache is watched.
    pub(crate) fn lag(&self) -> Option<Duration> {
        self.max_staleness.map(|_| self.lease.now().since(self.standing.lock().confirmed))
    }

    /// Says where the first poll starts from.
    pub(crate) fn resume_at(&self, cursor: Cursor) {
        self.standing.lock().cursor = Some(cursor);
    }

    pub(super) fn renew(&self, cursor: Cursor, confirmed: Moment) {
        *self.standing.lock() = Standing { cursor: Some(cursor), confirmed, problem: None };
        let (mut debt, span) = (self.debt.lock(), self.max_staleness.unwrap_or_default());
        self.earned.renew(confirmed, span);
        if debt.end_poll() {
            self.lease.renew(confirmed, span);
        }
    }

    /// Keeps reads from memory until a poll has seen a commit of this process.
    pub(super) fn owe_poll(&self, poller: Weak<dyn Poller>, landing: Option<Weak<()>>) {
        let mut debt = self.debt.lock();
        debt.add(poller, landing.map(|sign| (sign, self.lease.now())));
        self.lease.revoke();
    }

    pub(super) fn begin_poll(&self, now: Moment) {
        let is_landing = self.debt.lock().begin_poll(now);
        is_landing.then(|| self.end_blind_period());
    }

    /// A commit that is reported meanwhile is none of this read's business. While polls fail, the
    /// read does not wait for one more to.
    #[cold]
    fn pay_debt(&self) -> bool {
        if self.has_forked() {
            return false;
        }
        let Some(poller) = self.debt.lock().poller() else { return self.is_current() };
        let can_poll = || !Polling::is_on_this_thread() && self.standing.lock().problem.is_none();
        can_poll()
            && poller.upgrade().is_some_and(|poller| poller.poll_now().is_ok())
            && self.is_current()
    }

    pub(crate) fn blind_spot(&self) -> Option<String> {
        self.blind_spot.lock().as_ref().map(|spot| spot.reason.clone())
    }

    /// When the present period began, or `None` if a new one begins now, for which the caller must
    /// empty the cache.
    pub(super) fn continue_blind_period(
        &self,
        reason: String,
        now: Moment,
        period: Duration,
    ) -> Option<Moment> {
        let mut spot = self.blind_spot.lock();
        let start = spot.take().and_then(|spot| spot.since).filter(|&at| now.since(at) < period);
        *spot = Some(BlindSpot { reason, since: start.or(Some(now)) });
        start
    }

    /// Has the next poll empty the cache, if it has a blind spot.
    pub(super) fn end_blind_period(&self) {
        self.blind_spot.lock().iter_mut().for_each(|spot| spot.since = None);
    }

    pub(super) fn clear_blind_spot(&self) {
        *self.blind_spot.lock() = None;
    }

    /// Records a failed poll, and says whether the one before had gone well. The lease runs on.
    pub(super) fn fail(&self, problem: Error) -> bool {
        self.standing.lock().problem.replace(problem).is_none()
    }

    /// Ends the lease at once, because changes are going unrecorded.
    pub(super) fn revoke(&self) {
        let _debt = self.debt.lock();
        self.lease.revoke();
        self.earned.revoke();
        self.standing.lock().cursor = None;
    }
}
