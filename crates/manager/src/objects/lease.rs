//! Until when a set may answer from memory, and the polls that extend that.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, bounded};
use daytank_model::{Clock, Error, ErrorKind, LogPosition, Result};
use parking_lot::Mutex;

use super::quote;
use super::set::{Set, State};
use super::tenure::Holder;

/// The longest pause between polls. A second owner waits this long for its refusal.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Lease {
    span: Duration,
    /// Each call compares it with the clock. A flag that another thread clears would be wrong after
    /// the whole process had been paused.
    until: AtomicU64,
    /// How many polls of users' calls have ended.
    polls: AtomicU64,
    /// Held during a poll, and has the last one's failure. Nobody with a claim waits for it.
    turn: Mutex<Option<Error>>,
}

impl Lease {
    /// A lease that has yet to begin, or that never ends if the store cannot tell who has a set.
    pub(super) fn new(span: Duration, is_checked: bool) -> Self {
        let until = AtomicU64::new(if is_checked { 0 } else { u64::MAX });
        Self { span, until, polls: AtomicU64::new(0), turn: Mutex::default() }
    }
}

impl Set {
    /// Takes or joins the set, and starts the thread that keeps it.
    pub(super) fn start_polling(&self) -> Result<()> {
        if self.holder().is_none() {
            return self.count_afresh();
        }
        self.sync()?;
        let (stop, stopped) = bounded::<()>(0);
        self.state.lock().poller = Some(stop);
        let (set, pause) = (self.this.clone(), LONGEST_PAUSE.min(self.lease.span / 4));
        let keep = move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let Some(set) = set.upgrade() else { return };
                let Some(mut failure) = set.lease.turn.try_lock() else { continue };
                let had_failed = failure.is_some();
                if set.state.lock().term.is_some()
                    && let Err(error) = set.poll(&mut failure, false)
                    && !had_failed
                {
                    log::warn!("{:?}: cannot renew the lease: {}", set.name, error.chain());
                }
            }
        };
        let thread = std::thread::Builder::new().name("daytank-lease".into()).spawn(keep);
        thread.map(drop).map_err(|cause| {
            Error::with_cause(ErrorKind::Unavailable, "cannot start a thread", cause)
        })
    }

    #[inline]
    pub(super) fn has_lease(&self) -> bool {
        let until = self.lease.until.load(Acquire);
        until == u64::MAX || self.clock.now().as_nanos() < until
    }

    /// Makes sure that memory may be trusted. Every call starts with this, before it takes a claim.
    #[inline]
    pub(super) fn ensure_lease(&self) -> Result<()> {
        if self.has_lease() { Ok(()) } else { self.renew_lease() }
    }

    /// Polls now.
    pub(super) fn sync(&self) -> Result<()> {
        self.poll(&mut self.lease.turn.lock(), true)
    }

    /// Polls now, without taking back a set that was lost.
    pub(super) fn catch_up(&self) -> Result<()> {
        self.poll(&mut self.lease.turn.lock(), false)
    }

    /// The error for a write that the store refused, because its term is over.
    pub(super) fn deposed(&self) -> Error {
        self.lease.until.store(0, Release);
        let message = format!(
            "the cache set {} was taken over by another process, or lost by its store",
            quote(&self.name)
        );
        Error::new(ErrorKind::Unavailable, message)
    }

    /// Fails, once, if the end of a term took objects with it that a flush should have saved.
    pub(super) fn report_loss(&self) -> Result<()> {
        if !std::mem::take(&mut self.state.lock().has_lost_objects) {
            return Ok(());
        }
        let message = format!(
            "objects that were only in memory are gone, because the cache set {} was taken over by \
             another process, or lost by its store",
            quote(&self.name)
        );
        Err(Error::new(ErrorKind::Persistence, message))
    }

    /// Lets the next owner in at once. If this fails, it waits out the lease.
    pub(super) fn release(&self) {
        let term = self.state.lock().term.filter(|_| !self.is_shared);
        if let Some((holder, term)) = self.holder().zip(term)
            && let Err(error) = self.guarded(|| holder.release(term))
        {
            log::warn!("{:?}: cannot give up the set: {}", self.name, error.chain());
        }
    }

    /// Callers that queue up behind another's poll share its failure, rather than each wait for one.
    #[cold]
    fn renew_lease(&self) -> Result<()> {
        let before = self.lease.polls.load(Acquire);
        let mut failure = self.lease.turn.lock();
        match &*failure {
            _ if self.has_lease() => Ok(()),
            Some(error) if self.lease.polls.load(Acquire) > before => Err(error.clone()),
            _ => self.poll(&mut failure, true),
        }
    }

    /// Only a user's call may take back a set that was lost, which could otherwise be snatched from
    /// a successor by a process that no longer uses it.
    fn poll(&self, failure: &mut Option<Error>, may_acquire: bool) -> Result<()> {
        let Some(holder) = self.holder() else { return Ok(()) };
        let outcome = self.guarded(|| {
            if self.confirm(holder)? || !may_acquire {
                return Ok(());
            }
            self.acquire(holder)?;
            if self.confirm(holder)? { Ok(()) } else { Err(self.deposed()) }
        });
        *failure = outcome.clone().err();
        self.lease.polls.fetch_add(may_acquire.into(), Release);
        outcome
    }

    /// Renews the lease, or else drops all that was held under it.
    fn confirm(&self, holder: Holder<'_>) -> Result<bool> {
        let start = self.clock.now();
        let state = self.state.lock();
        let (Some(term), known) = (state.term, state.trail.farthest()) else { return Ok(false) };
        drop(state);
        let Some(end) = holder.confirm(term)? else {
            let error = self.deposed();
            if let Ok(_claim) = self.claim_all() {
                log::warn!("{error}: what was in memory is dropped");
                self.start_term(&mut self.state.lock(), None);
            }
            return Ok(false);
        };
        if self.is_shared {
            self.follow(holder.control, end, known)?;
        }
        let until = start.plus(self.lease.span.saturating_sub(Clock::RESOLUTION));
        self.lease.until.store(until.as_nanos(), Release);
        Ok(true)
    }

    fn acquire(&self, holder: Holder<'_>) -> Result<()> {
        let _claim = self.claim_all()?;
        let term = holder.acquire()?;
        self.start_term(&mut self.state.lock(), Some(term));
        self.count_afresh().inspect_err(|_| self.state.lock().needs_recount = true)
    }

    fn start_term(&self, state: &mut State, term: Option<u64>) {
        self.tier.for_each(|_, held| state.has_lost_objects |= !held.is_backed_up());
        self.forget_all(state);
        state.term = term;
        state.trail.restart(LogPosition::default());
    }

    fn holder(&self) -> Option<Holder<'_>> {
        let (set, is_shared, lease) = (&*self.name, self.is_shared, self.lease.span);
        self.store.control().map(|control| Holder { control, set, is_shared, lease })
    }
}
