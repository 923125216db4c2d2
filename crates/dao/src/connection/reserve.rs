//! One connection that is kept out of the application's pool, for work that a full pool must not
//! hold up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use daytank_model::{Error, ErrorKind, Result};
use diesel::r2d2::R2D2Connection;
use parking_lot::{Condvar, Mutex};

use super::checkout::Held;
use super::lender::{Lender, Loan, shortage};
use crate::dialect::Dialect;

/// How often a wait for the kept connection looks at the pool too.
const GLANCE: Duration = Duration::from_millis(20);

/// How long a reserve that could not be stocked is left empty.
const RESTOCK_AFTER: Duration = Duration::from_secs(10);

/// What a reserve is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Duty {
    /// Renewing leases.
    Polls,
    /// Reads whose callers may be holding the whole pool.
    Lookups,
    /// A second connection beside that of a poll, which does without it rather than wait.
    Steps,
}

pub(super) struct Reserve<DB: Dialect> {
    lender: Arc<dyn Lender<DB>>,
    duty: Duty,
    /// Without this, its connection goes back to the pool after each use.
    keeps: bool,
    /// When stocking it last came to nothing.
    unstocked_at: Mutex<Option<Instant>>,
    state: Mutex<State<DB>>,
    returned: Condvar,
}

enum State<DB: Dialect> {
    Empty,
    Idle(Loan<DB>),
    /// With whoever holds a clone of this.
    Out(Arc<()>),
}

/// The reserve's connection, while it is in use.
struct InUse<DB: Dialect> {
    loan: Option<Loan<DB>>,
    reserve: Arc<Reserve<DB>>,
    claim: Arc<()>,
    /// Whether it has been kept before, or never was the pool's.
    is_kept: bool,
}

impl<DB: Dialect> Reserve<DB> {
    pub(super) fn new(lender: Arc<dyn Lender<DB>>, duty: Duty, keeps: bool) -> Arc<Self> {
        // A small pool has only one connection to spare.
        let keeps = keeps && (duty == Duty::Polls || lender.can_give() || lender.size() > 4);
        Arc::new(Self {
            lender,
            duty,
            keeps,
            unstocked_at: Mutex::new(None),
            state: Mutex::new(State::Empty),
            returned: Condvar::new(),
        })
    }

    pub(super) fn exists(&self) -> bool {
        !matches!(*self.state.lock(), State::Empty)
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(*self.state.lock(), State::Idle(_))
    }

    /// Gets a connection ahead of need, if the pool has one to spare.
    pub(super) fn stock(self: &Arc<Self>, wait: Duration) {
        if self.keeps
            && !self.exists()
            && self.lender.has_spare()
            && let Some(mut failed_at) = self.unstocked_at.try_lock()
            && failed_at.is_none_or(|at| at.elapsed() >= RESTOCK_AFTER)
        {
            drop(self.take(wait));
            *failed_at = (!self.exists()).then(Instant::now);
        }
    }

    /// The kept connection, or one of the pool's if that comes free first.
    pub(super) fn take(self: &Arc<Self>, wait: Duration) -> Result<Loan<DB>> {
        let (started, claim, mut state) = (Instant::now(), Arc::new(()), self.state.lock());
        while matches!(*state, State::Out(_)) {
            let left = wait.saturating_sub(started.elapsed());
            if left.is_zero() {
                // Whoever has it may be stuck for good.
                *state = State::Empty;
                let message = shortage(Some(self.lender.size()), wait);
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            if self.lender.has_spare() {
                drop(state);
                if let Ok(loan) = self.lender.lend(GLANCE.max(left / 16)) {
                    return Ok(loan);
                }
                state = self.state.lock();
            }
            if matches!(*state, State::Out(_)) {
                self.returned.wait_for(&mut state, GLANCE);
            }
        }
        let found = std::mem::replace(&mut *state, State::Out(claim.clone()));
        drop(state);
        let is_kept = matches!(found, State::Idle(_)) || (self.keeps && self.lender.can_give());
        let mut in_use = InUse { loan: None, reserve: self.clone(), claim, is_kept };
        let loan = if let State::Idle(loan) = found { loan } else { self.acquire(wait)? };
        let marks = loan.marks.clone();
        in_use.loan = Some(loan);
        Ok(Loan { conn: Box::new(in_use), marks })
    }

    fn acquire(&self, wait: Duration) -> Result<Loan<DB>> {
        let wait = if self.duty == Duty::Steps && !self.lender.has_spare() { GLANCE } else { wait };
        if self.keeps {
            return self.lender.give(wait);
        }
        self.lender.lend(wait).map_err(|cause| {
            if self.duty != Duty::Polls || self.lender.has_spare() {
                return cause;
            }
            let message = "polls have no connection of their own without reserve_connections(true)";
            Error::with_cause(cause.kind(), message, cause)
        })
    }

    /// The pool's last free connection is not kept, so a pool of one works as it is.
    fn can_be_spared(&self) -> bool {
        self.keeps && self.lender.has_spare()
    }

    /// Gives up on the connection, which may be dead, or stuck for good.
    pub(super) fn abandon(&self) {
        let _old = std::mem::replace(&mut *self.state.lock(), State::Empty);
        self.returned.notify_all();
    }
}

impl<DB: Dialect> Held<DB::Connection> for InUse<DB> {
    fn get(&mut self) -> &mut DB::Connection {
        self.loan.as_mut().expect("only its drop takes it out").conn.get()
    }
}

impl<DB: Dialect> Drop for InUse<DB> {
    fn drop(&mut self) {
        let may_keep = !std::thread::panicking() && (self.is_kept || self.reserve.can_be_spared());
        let mut state = self.reserve.state.lock();
        if matches!(&*state, State::Out(claim) if Arc::ptr_eq(claim, &self.claim)) {
            let sound = self.loan.take_if(|loan| may_keep && !loan.conn.get().is_broken());
            *state = sound.map_or(State::Empty, State::Idle);
            self.reserve.returned.notify_one();
        }
    }
}
