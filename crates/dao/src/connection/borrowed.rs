//! Taking connections from the application's pool.
//!
//! A reserve serves one duty alone, so a lookup that waits for a lock holds up no poll.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use daytank_model::Result;

use super::checkout::{Checkout, Purpose, condemn};
use super::driver::Driver;
use super::lender::{Lender, Loan};
use super::reserve::{Duty, Reserve};
use super::settings::ConnectionSettings;

/// How long a lookup waits for a full pool before it turns to its reserve. Its caller may be holding
/// one of the pool's connections, and so may all the others.
const PATIENCE: Duration = Duration::from_millis(50);

/// The same for a pool that has room. An async one gives up on a new connection along with the wait.
const TIME_TO_CONNECT: Duration = Duration::from_secs(1);

pub(super) struct Borrowed<DB: Driver> {
    lender: Arc<dyn Lender<DB>>,
    polls: Arc<Reserve<DB>>,
    lookups: Arc<Reserve<DB>>,
    steps: Arc<Reserve<DB>>,
    /// The reserve that it goes to in place of the pool, if it has been set aside.
    own: Option<Arc<Reserve<DB>>>,
}

impl<DB: Driver> Borrowed<DB> {
    /// A program may need every connection of its pool at once, and r2d2 does not tell who waits for
    /// one. So a connection that counts against the pool is kept only by leave.
    pub(super) fn new(lender: Arc<dyn Lender<DB>>, settings: &ConnectionSettings) -> Self {
        let keeps = settings.reserves_connections.unwrap_or(lender.can_give());
        let [polls, lookups, steps] = [Duty::Polls, Duty::Lookups, Duty::Steps]
            .map(|duty| Reserve::new(lender.clone(), duty, keeps));
        Self { lender, polls, lookups, steps, own: None }
    }

    /// All that are set aside from the pool are for polls. One that is set aside from those is for
    /// steps.
    pub(super) fn aside(&self) -> Self {
        let own = if self.own.is_some() { &self.steps } else { &self.polls };
        Self { own: Some(own.clone()), ..self.clone() }
    }

    pub(super) fn size(&self) -> u32 {
        self.lender.size()
    }

    pub(super) fn has_spare(&self) -> bool {
        self.lender.has_spare() || self.own.as_ref().is_some_and(|own| own.is_idle())
    }

    /// The pool looks after its own connections, and nobody else after the reserves'.
    pub(super) fn renew(&self) {
        self.own.iter().chain([&self.lookups]).for_each(|reserve| reserve.abandon());
    }

    /// After a refused write, each connection that is still read-only is closed before a write gets
    /// to it. If the whole pool has been gone through, the database itself is read-only.
    pub(super) fn checkout(
        &self,
        purpose: Purpose,
        settings: &ConnectionSettings,
        refusals: u64,
    ) -> Result<Checkout<DB>> {
        let mut closed = 0;
        loop {
            let Loan { mut conn, marks } = self.take(purpose, settings.connection_timeout)?;
            if !marks.is_adopted.load(Relaxed) {
                DB::adopt(conn.get(), self.size(), settings.statement_timeout)?;
                marks.is_adopted.store(true, Relaxed);
            }
            let is_checked = marks.writable_after.load(Relaxed) == refusals;
            if purpose != Purpose::Write || is_checked || closed == self.size() {
                return Ok(conn);
            }
            if DB::is_read_only(conn.get()).is_ok_and(|read_only| !read_only) {
                marks.writable_after.store(refusals, Relaxed);
                return Ok(conn);
            }
            condemn::<DB>(&mut conn);
            closed += 1;
        }
    }

    fn take(&self, purpose: Purpose, wait: Duration) -> Result<Loan<DB>> {
        if let Some(own) = &self.own {
            // By the time that a lookup needs its reserve, the pool has nothing to put there.
            return own.take(wait).inspect(|_| self.lookups.stock(wait.min(TIME_TO_CONNECT)));
        }
        if purpose != Purpose::Lookup || !self.lookups.exists() {
            return self.lender.lend(wait);
        }
        let patience = if self.lender.has_spare() { TIME_TO_CONNECT } else { PATIENCE };
        self.lender.lend(wait.min(patience)).or_else(|_| self.lookups.take(wait))
    }
}

impl<DB: Driver> Clone for Borrowed<DB> {
    fn clone(&self) -> Self {
        Self {
            lender: self.lender.clone(),
            polls: self.polls.clone(),
            lookups: self.lookups.clone(),
            steps: self.steps.clone(),
            own: self.own.clone(),
        }
    }
}
