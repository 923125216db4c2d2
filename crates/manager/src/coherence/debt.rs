//! The poll that a cache owes after this process has committed past it.

use std::cell::Cell;
use std::sync::Weak;
use std::time::Duration;

use daytank_model::{Moment, Result};

/// A commit that has done its work, and is not known to be over, is taken to be so after this long.
const LANDING: Duration = Duration::from_secs(1);

thread_local! {
    /// Set while this thread polls. A listener that it calls cannot wait for another poll.
    static IS_POLLING: Cell<bool> = const { Cell::new(false) };
}

pub(super) trait Poller: Send + Sync {
    /// Returns the outcome of a poll that began after this call did.
    fn poll_now(&self) -> Result<()>;
}

/// Polls take turns, so each that ends is the last that began.
#[derive(Default)]
pub(super) struct Debt {
    /// Who can pay it, while anything is owed.
    poller: Option<Weak<dyn Poller>>,
    /// Whether the last poll to begin sees every commit that is owed.
    is_covered: bool,
    polls_begun: u64,
    /// The number of the last poll that succeeded.
    last_success: u64,
    /// The commits that may not be over yet, each with when it was reported.
    landing: Vec<(Weak<()>, Moment)>,
}

/// Marks this thread as polling, until it is dropped.
pub(super) struct Polling(bool);

impl Debt {
    pub(super) fn add(&mut self, poller: Weak<dyn Poller>, landing: Option<(Weak<()>, Moment)>) {
        (self.poller, self.is_covered) = (Some(poller), false);
        self.landing.retain(|(sign, _)| sign.strong_count() > 0);
        self.landing.extend(landing);
    }

    pub(super) fn poller(&self) -> Option<Weak<dyn Poller>> {
        self.poller.clone()
    }

    /// The number of the first poll that sees what is owed now, or 0 if nothing is.
    pub(super) fn due(&self) -> u64 {
        self.poller.as_ref().map_or(0, |_| self.polls_begun + u64::from(!self.is_covered))
    }

    pub(super) fn has_had(&self, poll: u64) -> bool {
        self.last_success >= poll
    }

    /// Says whether a commit may have landed since the last poll began, or may yet.
    pub(super) fn begin_poll(&mut self, now: Moment) -> bool {
        let was_landing = !self.landing.is_empty();
        self.polls_begun += 1;
        self.landing.retain(|(sign, since)| sign.strong_count() > 0 && now.since(*since) < LANDING);
        self.is_covered = self.landing.is_empty();
        was_landing
    }

    /// Notes that the poll succeeded, and says whether nothing is owed now.
    pub(super) fn end_poll(&mut self) -> bool {
        self.last_success = self.polls_begun;
        self.poller.take_if(|_| self.is_covered);
        self.poller.is_none()
    }
}

impl Polling {
    pub(super) fn begin() -> Self {
        Self(IS_POLLING.replace(true))
    }

    pub(super) fn is_on_this_thread() -> bool {
        IS_POLLING.get()
    }
}

impl Drop for Polling {
    fn drop(&mut self) {
        IS_POLLING.set(self.0);
    }
}
