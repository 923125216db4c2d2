//! One connection that is kept out of the application's pool, so that a full pool ends no lease.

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

pub(super) struct Reserve<DB: Dialect> {
    lender: Arc<dyn Lender<DB>>,
    /// Whether its user can do without it. It then never waits for the pool, or takes from a small one.
    is_optional: bool,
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
    pub(super) fn new(lender: Arc<dyn Lender<DB>>, is_optional: bool) -> Arc<Self> {
        Arc::new(Self {
            lender,
            is_optional,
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
        let mut in_use = InUse { loan: None, reserve: self.clone(), claim, is_kept: true };
        let loan = match found {
            State::Idle(loan) => loan,
            _ => self.lender.give(wait).unwrap_or_else(|| {
                in_use.is_kept = false;
                let gives_up = self.is_optional && !self.lender.has_spare();
                self.lender.lend(if gives_up { GLANCE } else { wait })
            })?,
        };
        let marks = loan.marks.clone();
        in_use.loan = Some(loan);
        Ok(Loan { conn: Box::new(in_use), marks })
    }

    /// The pool's last free connection is not kept, so a pool of one works as it is.
    fn can_be_spared(&self) -> bool {
        self.lender.has_spare() && (!self.is_optional || self.lender.size() > 4)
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
