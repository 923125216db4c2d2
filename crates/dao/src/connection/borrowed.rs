//! Taking connections from the application's pool.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use daytank_model::Result;

use super::checkout::{Checkout, Purpose, condemn};
use super::driver::Driver;
use super::lender::{Lender, Loan};
use super::reserve::Reserve;
use super::settings::ConnectionSettings;

/// How long a lookup waits for a full pool before it turns to the reserve. Its caller may be holding
/// one of the pool's connections, and so may all the others.
const PATIENCE: Duration = Duration::from_millis(50);

/// The same for a pool that has room. An async one gives up on a new connection along with the wait.
const TIME_TO_CONNECT: Duration = Duration::from_secs(1);

pub(super) struct Borrowed<DB: Driver> {
    lender: Arc<dyn Lender<DB>>,
    reserve: Arc<Reserve<DB>>,
    /// Whether it goes to the reserve first.
    is_aside: bool,
}

impl<DB: Driver> Borrowed<DB> {
    pub(super) fn new(lender: Arc<dyn Lender<DB>>) -> Self {
        Self { reserve: Reserve::new(lender.clone(), false), lender, is_aside: false }
    }

    /// All that are set aside from the pool share one reserve. One that is set aside from those has
    /// another.
    pub(super) fn aside(&self) -> Self {
        let reserve = match self.is_aside {
            true => Reserve::new(self.lender.clone(), true),
            false => self.reserve.clone(),
        };
        Self { lender: self.lender.clone(), reserve, is_aside: true }
    }

    pub(super) fn size(&self) -> u32 {
        self.lender.size()
    }

    pub(super) fn has_spare(&self) -> bool {
        self.lender.has_spare() || (self.is_aside && self.reserve.is_idle())
    }

    /// The pool looks after its own connections, and nobody else after the reserve's.
    pub(super) fn renew(&self) {
        if self.is_aside {
            self.reserve.abandon();
        }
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

    /// Of a pool of two the reserve is half, too much to keep from anything.
    fn take(&self, purpose: Purpose, wait: Duration) -> Result<Loan<DB>> {
        if self.is_aside {
            return self.reserve.take(wait);
        }
        let may_use_reserve = purpose == Purpose::Lookup || self.size() <= 2;
        if !(may_use_reserve && self.reserve.exists()) {
            return self.lender.lend(wait);
        }
        let patience = if self.lender.has_spare() { TIME_TO_CONNECT } else { PATIENCE };
        self.lender.lend(wait.min(patience)).or_else(|_| self.reserve.take(wait))
    }
}

impl<DB: Driver> Clone for Borrowed<DB> {
    fn clone(&self) -> Self {
        Self { lender: self.lender.clone(), reserve: self.reserve.clone(), is_aside: self.is_aside }
    }
}
