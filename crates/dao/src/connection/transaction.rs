use std::any::Any;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::thread::ThreadId;

use daytank_model::{Error, ErrorKind, Result, SourceTransaction};
use diesel::connection::{AnsiTransactionManager as Manager, TransactionManager};
use diesel::result::{DatabaseErrorKind, Error as DieselError};
use parking_lot::{ArcMutexGuard, Mutex, RawMutex};

use super::Link;
use super::session::Session;
use crate::database::PoolConnection;
use crate::dialect::Dialect;
use crate::errors::statement_failed;
use crate::sql::run_script;

/// Queues this process's writers for a database that takes one at a time. SQLite's own waiting is
/// a series of sleeps, which is slow and lets a writer starve.
#[derive(Default)]
pub(super) struct WriteGate {
    turn: Arc<Mutex<()>>,
    /// The thread that last got the turn, until it gives it up.
    holder: Mutex<Option<ThreadId>>,
}

/// A write transaction. Dropping it rolls it back.
pub(crate) struct Transaction<DB: Dialect> {
    session: Session<DB>,
    open: bool,
    /// Whether the user has had the connection, and so may have swallowed a failure.
    lent: bool,
    _turn: Option<ArcMutexGuard<RawMutex, ()>>,
}

/// The Diesel connection of a transaction that this crate began, for the user's own statements.
pub fn connection_of<C: PoolConnection>(transaction: &mut dyn SourceTransaction) -> Result<&mut C> {
    let transaction = Transaction::<C::Dialect>::from_any(transaction)?;
    transaction.lent = true;
    let conn = transaction.session.lend()?;
    C::Dialect::lend(conn);
    Ok(conn)
}

impl<DB: Dialect> Transaction<DB> {
    pub(crate) fn begin(link: &Arc<Link<DB>>) -> Result<Self> {
        let turn = DB::EMBEDDED.then(|| link.gate.wait(link.settings.statement_timeout));
        let _turn = turn.transpose()?;
        let session = link.begin(DB::BEGIN_WRITE)?;
        *link.gate.holder.lock() = Some(std::thread::current().id());
        Ok(Self { session, open: true, lent: false, _turn })
    }

    /// Begins on a link that was set aside from `main`, for a write that its full pool must not hold up.
    pub(crate) fn begin_aside(main: &Link<DB>, aside: &Arc<Link<DB>>) -> Result<Self> {
        // A turn keeps this process's other writers from starving this one. But whoever has the turn
        // may be waiting for the pool, so after a while SQLite's own lock has to do.
        let turn = DB::EMBEDDED.then(|| main.gate.wait(std::time::Duration::from_millis(250)));
        let _turn = match turn.transpose() {
            Err(error) if error.kind() == ErrorKind::Timeout => None,
            turn => turn?,
        };
        Ok(Self { session: aside.begin(DB::BEGIN_WRITE)?, open: true, lent: false, _turn })
    }

    pub(crate) fn from_any(transaction: &mut dyn SourceTransaction) -> Result<&mut Self> {
        (transaction as &mut dyn Any).downcast_mut().ok_or_else(|| {
            let message = format!("this is not a transaction on {}", DB::NAME);
            Error::new(ErrorKind::InvalidArgument, message)
        })
    }

    pub(crate) fn is_on(&self, link: &Arc<Link<DB>>) -> bool {
        Arc::ptr_eq(&self.session.link, link)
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
        if depth.map_err(statement_failed)? != Some(NonZeroU32::MIN) {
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
pub(crate) fn change_schema<DB: Dialect>(
    link: &Arc<Link<DB>>,
    work: impl Fn(&mut DB::Connection) -> Result<()> + Send + Sync + 'static,
) -> Result<()> {
    if !DB::SYNTAX.transactional_ddl {
        return link.read(work);
    }
    let mut transaction = Transaction::begin(link)?;
    transaction.run(work)?;
    transaction.finish()
}

impl WriteGate {
    fn wait(&self, limit: std::time::Duration) -> Result<ArcMutexGuard<RawMutex, ()>> {
        if *self.holder.lock() == Some(std::thread::current().id()) {
            let message = "this thread has a transaction open, and SQLite takes one writer at a \
                           time: write through that transaction";
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        self.turn.try_lock_arc_for(limit).ok_or_else(|| {
            let message = format!("another transaction held the write lock for {limit:?}");
            Error::new(ErrorKind::Timeout, message)
        })
    }
}

/// Whether the server answered the commit, with a no.
fn is_refusal(error: &DieselError) -> bool {
    use DatabaseErrorKind::{ClosedConnection, UnableToSendCommand};
    matches!(error, DieselError::DatabaseError(kind, _)
        if !matches!(kind, ClosedConnection | UnableToSendCommand))
}

impl<DB: Dialect> SourceTransaction for Transaction<DB> {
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

impl<DB: Dialect> Drop for Transaction<DB> {
    fn drop(&mut self) {
        *self.session.link.gate.holder.lock() = None;
        if self.lent
            && let Ok(conn) = self.session.lend()
        {
            DB::recover(conn);
        }
        // A connection that is still in a transaction is closed by its pool, which rolls back too.
        if self.open && !std::thread::panicking() {
            let _ = self.run(|conn| DB::rollback(conn).map_err(statement_failed));
        }
    }
}
