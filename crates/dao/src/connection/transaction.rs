use std::any::Any;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result, SourceTransaction};
use diesel::connection::{AnsiTransactionManager as Manager, TransactionManager};
use diesel::result::{DatabaseErrorKind, Error as DieselError};

use super::driver::Driver;
use super::gate::Turn;
use super::link::Link;
use super::session::Session;
use crate::errors::statement_failed;
use crate::sql::run_script;

/// A write transaction. Dropping it rolls it back.
pub(crate) struct Transaction<DB: Driver> {
    link: Arc<Link<DB>>,
    session: Session<DB>,
    open: bool,
    /// Whether the user has had the connection, and so may have swallowed a failure.
    lent: bool,
    _turn: Option<Turn>,
}

impl<DB: Driver> Transaction<DB> {
    pub(crate) fn begin(link: &Arc<Link<DB>>) -> Result<Self> {
        Self::begin_in(link, link.turn(None)?)
    }

    /// Begins on a link that was set aside from `main`, for a write that its full pool must not hold up.
    pub(crate) fn begin_aside(main: &Link<DB>, aside: &Arc<Link<DB>>) -> Result<Self> {
        // A turn keeps this process's other writers from starving this one. But whoever has the turn
        // may be waiting for the pool, so after a while SQLite's own lock has to do.
        match main.turn(Some(Duration::from_millis(250))) {
            Err(error) if error.kind() == ErrorKind::Timeout => Self::begin_in(aside, None),
            turn => Self::begin_in(aside, turn?),
        }
    }

    fn begin_in(link: &Arc<Link<DB>>, _turn: Option<Turn>) -> Result<Self> {
        Ok(Self { link: link.clone(), session: link.begin(true)?, open: true, lent: false, _turn })
    }

    /// The connection, for the user's own statements.
    pub(crate) fn lend(&mut self) -> Result<&mut DB::Connection> {
        self.lent = true;
        self.session.keep_settings()?;
        let conn = self.session.lend()?;
        DB::lend(conn);
        Ok(conn)
    }

    pub(crate) fn from_any(transaction: &mut dyn SourceTransaction) -> Result<&mut Self> {
        (transaction as &mut dyn Any).downcast_mut().ok_or_else(|| {
            let message = format!("this is not a transaction on {}", DB::NAME);
            Error::new(ErrorKind::InvalidArgument, message)
        })
    }

    pub(crate) fn is_on(&self, link: &Arc<Link<DB>>) -> bool {
        Arc::ptr_eq(&self.link, link)
    }

    pub(crate) fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut DB::Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.session.run(work)
    }

    /// Commits. See [`SourceTransaction::commit`] for the errors.
    pub(crate) fn finish(mut self) -> Result<()> {
        if self.lent {
            // PostgreSQL answers the commit of a failed transaction with a rollback, not an error.
            self.run(|conn| run_script(conn, "SELECT 1"))?;
        }
        let depth =
            Manager::transaction_manager_status_mut(self.session.lend()?).transaction_depth();
        if depth.map_err(statement_failed)? != NonZeroU32::new(1 + u32::from(self.link.is_test())) {
            let message = "the transaction was ended early, or has a savepoint left open";
            return Err(Error::new(ErrorKind::Persistence, message));
        }
        let refusal = self.run(|conn| match DB::commit(conn) {
            Ok(()) => Ok(None),
            Err(error) if DB::EMBEDDED || is_refusal(&error) => Ok(Some(statement_failed(error))),
            Err(error) => Err(statement_failed(error)),
        });
        let refusal = refusal.map_err(|cause| {
            let message = "the commit may or may not have taken effect";
            Error::with_cause(ErrorKind::UnknownOutcome, message, cause)
        })?;
        self.open = refusal.is_some();
        refusal.map_or(Ok(()), Err)
    }
}

/// Runs work that changes the schema, as one transaction where the database allows that.
pub(crate) fn change_schema<DB: Driver>(
    link: &Arc<Link<DB>>,
    work: impl Fn(&mut DB::Connection) -> Result<()> + Send + Sync + 'static,
) -> Result<()> {
    if !DB::SYNTAX.transactional_ddl {
        if link.is_test() {
            let message =
                format!("on {}, a change of schema would commit the test transaction", DB::NAME);
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        return link.write(work);
    }
    let mut transaction = Transaction::begin(link)?;
    transaction.run(work)?;
    transaction.finish()
}

/// Whether the server answered the commit, with a no.
fn is_refusal(error: &DieselError) -> bool {
    use DatabaseErrorKind::{ClosedConnection, UnableToSendCommand};
    matches!(error, DieselError::DatabaseError(kind, _)
        if !matches!(kind, ClosedConnection | UnableToSendCommand))
}

impl<DB: Driver> SourceTransaction for Transaction<DB> {
    fn commit(self: Box<Self>) -> Result<()> {
        self.finish()
    }

    fn savepoint(&mut self) -> Result<()> {
        self.run(|conn| Manager::begin_transaction(conn).map_err(statement_failed))
    }

    fn release(&mut self, keep: bool) -> Result<()> {
        let end = if keep { Manager::commit_transaction } else { Manager::rollback_transaction };
        self.run(move |conn| end(conn).map_err(statement_failed))
    }
}

impl<DB: Driver> Drop for Transaction<DB> {
    fn drop(&mut self) {
        if self.lent
            && let Ok(conn) = self.session.lend()
        {
            DB::recover(conn);
        }
        // A connection that is still in a transaction is closed by its pool, which rolls back too.
        // A test's connection always is in one, and may be kept.
        if self.open && (!std::thread::panicking() || self.link.is_test()) {
            // If one of the user's statements failed, it may be as a stale plan, which always will.
            let keeps_plans = DB::SYNTAX.plans_go_stale && self.link.owns_pool();
            if self.lent && keeps_plans && self.run(|conn| run_script(conn, "SELECT 1")).is_err() {
                let _ = self.run(|conn| DB::rollback(conn).map_err(statement_failed));
                return self.session.close();
            }
            let _ = self.run(|conn| DB::rollback(conn).map_err(statement_failed));
        }
    }
}
