use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use daytank_model::{
    Clock, Error, ErrorKind, LogEntry, LogPosition, Moment, Result, SetControl, Tenure,
};
use parking_lot::Mutex;

use super::log_cursor::LogCursor;
use super::reservation::Reservation;
use super::tenure::Holder;
use crate::coherence::Health;
use crate::objects::backing::{BackingStore, catching};
use crate::objects::computation::Computations;
use crate::objects::key::{quote, set_error};
use crate::objects::key_locks::KeyLocks;
use crate::objects::memory::Memory;
use crate::support::{Lease, Periodic, Process};

/// The longest pause between polls. A second owner waits this long for its refusal.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// The pause between two signs of life that a successor is asked for, each of which is a write.
const MARK_PAUSE: Duration = Duration::from_secs(30);

const LOST: &str = "was taken over by another process, or lost by its store";

/// This process's hold on a set. Its polls renew the lease, and drop from memory whatever a
/// takeover or a sharer's write has outdated.
pub(crate) struct Ownership {
    lease: Lease,
    span: Duration,
    is_shared: bool,
    process: Process,
    /// How many polls of users' calls have ended.
    polls: AtomicU64,
    /// Held during a poll, and has the last one's failure. Nobody with a key's lock waits for it.
    turn: Mutex<Option<Error>>,
    /// What the polls have found. Nothing else is locked under it.
    findings: Mutex<Findings>,
    /// Taken before memory's lock, and never held across I/O.
    state: Mutex<State>,
    memory: Arc<Memory>,
    backing: Arc<BackingStore>,
    locks: KeyLocks,
    computations: Computations,
}

/// How things stood before a call to the store.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) term: Option<u64>,
    pub(crate) cursor: u64,
    restarts: u64,
}

#[derive(Default)]
struct Findings {
    /// When the last poll that succeeded began.
    confirmed: Moment,
    problem: Option<Error>,
    /// The set was lost, and the next call can take it back. Memory has nothing until then.
    is_free: bool,
    /// The record of whoever has the set instead, and since when it has been just so.
    rival: Option<(Tenure, Moment)>,
    /// When that record was last marked, to see whether its holder answers.
    marked: Option<Moment>,
}

#[derive(Default)]
struct State {
    reservation: Option<Reservation>,
    /// The term under which the store takes this cache's writes. It changes with all keys locked.
    term: Option<u64>,
    /// A term ended with objects that the store did not have, and no flush has said so yet.
    has_lost_objects: bool,
    log: LogCursor,
    poller: Option<Periodic>,
}

impl Ownership {
    /// A hold that has yet to begin. Its lease never ends if the store cannot tell who has a set.
    pub(crate) fn new(
        memory: Arc<Memory>,
        backing: Arc<BackingStore>,
        is_shared: bool,
        max_staleness: Option<Duration>,
        clock: Clock,
    ) -> Self {
        let is_checked = backing.store().control().is_some();
        Self {
            lease: if is_checked { Lease::new(clock) } else { Lease::endless(clock) },
            // An owner that is taken for dead loses objects, so it gets longer to answer.
            span: max_staleness.unwrap_or(Duration::from_secs(if is_shared { 1 } else { 2 })),
            is_shared,
            process: Process::current(),
            polls: AtomicU64::new(0),
            turn: Mutex::default(),
            findings: Mutex::default(),
            state: Mutex::default(),
            locks: KeyLocks::new(backing.name()),
            computations: Computations::new(),
            memory,
            backing,
        }
    }

    /// Takes or joins the set, and starts the thread that keeps it.
    pub(crate) fn begin(self: &Arc<Self>) -> Result<()> {
        self.state.lock().reservation = Some(Reservation::new(&self.backing)?);
        if self.holder().is_none() {
            let fault = "cannot be shared: its store keeps no log";
            let refusal = || set_error(ErrorKind::Configuration, self.backing.name(), fault);
            return if self.is_shared { Err(refusal()) } else { self.backing.recount() };
        }
        self.sync()?;
        let pause = LONGEST_PAUSE.min(self.span / 4);
        let poller = Periodic::start("daytank-lease", Arc::downgrade(self), pause, move |own| {
            own.keep();
            pause
        })?;
        self.state.lock().poller = Some(poller);
        Ok(())
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub(crate) fn process(&self) -> Process {
        self.process
    }

    /// The locks on the set's keys. A term begins and ends with all of them held.
    pub(crate) fn locks(&self) -> &KeyLocks {
        &self.locks
    }

    /// The computations under way, which the end of a term or a sharer's write overtakes.
    pub(crate) fn computations(&self) -> &Computations {
        &self.computations
    }

    #[inline]
    pub(crate) fn has_lease(&self) -> bool {
        self.lease.is_live()
    }

    /// Makes sure that memory may be trusted. Every call starts with this, before it locks a key.
    #[inline]
    pub(crate) fn ensure_lease(&self) -> Result<()> {
        if self.has_lease() { Ok(()) } else { self.renew_lease() }
    }

    /// Says how the set stands, without waiting for a poll that is under way.
    pub(crate) fn add_to(&self, health: &mut Health) {
        if self.holder().is_some() {
            let findings = self.findings.lock();
            let lag = self.lease.now().since(findings.confirmed);
            let is_current = self.has_lease() || (findings.is_free && lag < self.span);
            health.include(is_current, lag, findings.problem.clone());
        }
    }

    /// Polls now.
    pub(crate) fn sync(&self) -> Result<()> {
        self.poll(&mut self.turn.lock(), true)
    }

    /// Polls now, without taking back a set that was lost.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.poll(&mut self.turn.lock(), false)
    }

    pub(crate) fn ticket(&self) -> Ticket {
        let State { term, log, .. } = &*self.state.lock();
        Ticket { term: *term, cursor: log.applied().number, restarts: log.restarts() }
    }

    /// Runs `keep`, unless what the store had when its log ended at `place` may be outdated.
    pub(crate) fn if_current<T>(
        &self,
        ticket: Ticket,
        place: LogPosition,
        keep: impl FnOnce() -> T,
    ) -> Option<T> {
        let log = &mut self.state.lock().log;
        (!self.is_shared || (ticket.restarts == log.restarts() && log.accept(place))).then(keep)
    }

    /// The error for a write that the store refused, because its term is over.
    pub(crate) fn deposed(&self) -> Error {
        self.lease.revoke();
        self.findings.lock().problem.insert(self.lost()).clone()
    }

    /// Fails, once, if the end of a term took objects with it that a flush should have saved.
    pub(crate) fn report_loss(&self) -> Result<()> {
        if !std::mem::take(&mut self.state.lock().has_lost_objects) {
            return Ok(());
        }
        let name = quote(self.backing.name());
        let message = format!(
            "objects that were only in memory are gone, because the cache set {name} {LOST}"
        );
        Err(Error::new(ErrorKind::Persistence, message))
    }

    /// Forgets all that was known of the set, and says whether that lost objects.
    pub(crate) fn forget_all(&self) -> bool {
        self.computations.void_all();
        self.backing.book_empty();
        self.memory.clear()
    }

    /// Lets the next owner in at once. If this fails, it waits out the lease.
    pub(crate) fn release(&self) {
        let term = self.ticket().term.filter(|_| !self.is_shared);
        if let Some((holder, term)) = self.holder().zip(term)
            && let Err(error) = catching(|| holder.release(term))
        {
            log::warn!("{:?}: cannot give up the set: {}", self.backing.name(), error.chain());
        }
    }

    /// Closes the set. The caller has locked all keys.
    pub(crate) fn end(&self) {
        let mut state = self.state.lock();
        self.forget_all();
        self.locks.close();
        (state.reservation, state.term, state.poller) = (None, None, None);
    }

    fn keep(&self) {
        let Some(mut failure) = self.turn.try_lock() else { return };
        let had_failed = failure.is_some();
        if self.ticket().term.is_none() {
            self.look_for_vacancy();
        } else if let Err(error) = self.poll(&mut failure, false)
            && !had_failed
        {
            log::warn!("{:?}: cannot renew the lease: {}", self.backing.name(), error.chain());
        }
    }

    /// A process that is reported unhealthy may get no more calls, and only a call takes a lost set
    /// back. So one that is there for the taking counts as healthy.
    fn look_for_vacancy(&self) {
        let (Some(holder), start) = (self.holder(), self.lease.now()) else { return };
        let may_mark = self.findings.lock().marked.is_none_or(|at| start.since(at) >= MARK_PAUSE);
        let outcome = catching(|| holder.probe(may_mark));
        let findings = &mut *self.findings.lock();
        findings.marked = may_mark.then_some(start).or(findings.marked);
        let rival = match outcome {
            Ok(rival) => rival,
            Err(error) => return findings.problem = Some(error),
        };
        findings.is_free = rival.is_none_or(|(tenure, lease)| {
            findings.rival.take_if(|(known, _)| *known != tenure);
            start.since(findings.rival.get_or_insert((tenure, start)).1) > lease
        });
        findings.problem = (!findings.is_free).then(|| self.lost());
        if findings.is_free {
            findings.confirmed = start;
        }
    }

    fn lost(&self) -> Error {
        set_error(ErrorKind::Unavailable, self.backing.name(), LOST)
    }

    /// Callers that queue up behind another's poll share its failure, rather than each wait for one.
    #[cold]
    fn renew_lease(&self) -> Result<()> {
        self.process.check()?;
        let before = self.polls.load(Acquire);
        let mut failure = self.turn.lock();
        match &*failure {
            _ if self.has_lease() => Ok(()),
            Some(error) if self.polls.load(Acquire) > before => Err(error.clone()),
            _ => self.poll(&mut failure, true),
        }
    }

    /// Only a user's call may take back a set that was lost, which could otherwise be snatched from
    /// a successor by a process that no longer uses it.
    fn poll(&self, failure: &mut Option<Error>, may_acquire: bool) -> Result<()> {
        let Some(holder) = self.holder() else { return Ok(()) };
        let outcome = catching(|| {
            if self.confirm(holder)? || !may_acquire {
                return Ok(());
            }
            self.acquire(holder)?;
            if self.confirm(holder)? { Ok(()) } else { Err(self.deposed()) }
        });
        *failure = outcome.clone().err();
        if failure.is_some() {
            self.findings.lock().problem.clone_from(failure);
        }
        self.polls.fetch_add(may_acquire.into(), Release);
        outcome
    }

    /// Renews the lease, or else drops all that was held under it.
    fn confirm(&self, holder: Holder<'_>) -> Result<bool> {
        let start = self.lease.now();
        let state = self.state.lock();
        let (Some(term), known) = (state.term, state.log.farthest()) else { return Ok(false) };
        drop(state);
        let Some(end) = holder.confirm(term)? else {
            let error = self.deposed();
            if let Ok(_all) = self.locks.lock_all() {
                log::warn!("{error}: what was in memory is dropped");
                self.start_term(None);
            }
            return Ok(false);
        };
        if let Some(control) = self.backing.store().control().filter(|_| self.is_shared) {
            self.follow(control, end, known)?;
        }
        *self.findings.lock() = Findings { confirmed: start, ..Findings::default() };
        self.lease.renew(start, self.span);
        Ok(true)
    }

    fn acquire(&self, holder: Holder<'_>) -> Result<()> {
        let _all = self.locks.lock_all()?;
        self.start_term(Some(holder.acquire()?));
        self.backing.recount().inspect_err(|_| self.backing.ask_for_recount())
    }

    fn start_term(&self, term: Option<u64>) {
        let mut state = self.state.lock();
        state.has_lost_objects |= self.forget_all();
        state.term = term;
        state.log.restart(LogPosition::default());
    }

    /// Catches up with a log that ends at `end` or later.
    fn follow(&self, control: &dyn SetControl, end: LogPosition, known: u64) -> Result<()> {
        let (name, cursor) = (self.backing.name(), self.state.lock().log.applied());
        let entries = if end == cursor {
            Vec::from_iter((end.number > 0).then(|| LogEntry::new(end, None)))
        } else {
            control.log(name, cursor.number)?
        };
        let log = &mut self.state.lock().log;
        if !log.leads_to(&entries, known) {
            log::debug!("{name:?}: the log does not cover the cursor, so memory is dropped");
            self.memory.clear();
            self.computations.void_all();
            self.backing.ask_for_recount();
            log.restart(end);
            return Ok(());
        }
        for entry in entries.iter().filter(|entry| entry.position.number > cursor.number) {
            self.memory.remove_older(entry.key.as_deref(), entry.position.number);
            self.computations.note_change(entry.key.as_deref(), entry.position.number);
            log.advance(entry.position);
        }
        if log.take_recount() {
            self.backing.ask_for_recount();
        }
        Ok(())
    }

    fn holder(&self) -> Option<Holder<'_>> {
        let control = self.backing.store().control()?;
        Some(Holder::new(control, self.backing.name(), self.is_shared, self.span))
    }
}
