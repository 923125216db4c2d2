use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};
use diesel::connection::{AnsiTransactionManager, CacheSize, Connection, TransactionManager};

use super::checkout::{Checkout, Purpose, condemn};
use super::driver::{Baseline, Driver};
use super::erased::{Erased, erase, recover};
use super::pool::Pool;
use crate::dialect::Dialect;
use crate::errors::{is_read_only, statement_failed};
use crate::own_writes::unreported;
use crate::sql::{is_in_transaction, preparing_if, run_script};

type Work<DB> = Box<dyn FnOnce(&mut <DB as Dialect>::Connection) -> Result<Erased> + Send>;

/// One pooled connection, used under the statement timeout and the link's [`Baseline`].
pub(crate) struct Session<DB: Driver> {
    pool: Arc<Pool<DB>>,
    /// `None` once the connection has failed or been left behind.
    conn: Option<Checkout<DB>>,
    /// Whether the server's session may be another with each transaction.
    is_transient: bool,
    /// Gives the connection back the settings that it came with, if those had to be changed.
    restore: Option<String>,
}

impl<DB: Driver> Session<DB> {
    pub(super) fn open(
        pool: &Arc<Pool<DB>>,
        baseline: Option<&Baseline>,
        purpose: Purpose,
    ) -> Result<Self> {
        let is_transient = matches!(baseline, Some(Baseline::Transaction(_)));
        let mut conn = pool.checkout(purpose)?;
        if is_transient && pool.is_own() {
            conn.get().set_prepared_statement_cache_size(CacheSize::Disabled);
        }
        Ok(Self { pool: pool.clone(), conn: Some(conn), is_transient, restore: None })
    }

    /// Gives the connection these settings for as long as the session lasts.
    pub(super) fn enter(&mut self, script: &str) -> Result<()> {
        let script = script.to_owned();
        let outcome = self.run(move |conn| match DB::baseline(conn)? {
            Baseline::Session(found) if found != script => {
                run_script(conn, &script).map(|()| Some(found))
            }
            _ => Ok(None),
        });
        self.restore = outcome.inspect_err(|_| self.close())?;
        Ok(())
    }

    /// Has a connection of Daytank's own lose whatever settings the user's statements leave on it.
    pub(super) fn keep_settings(&mut self) -> Result<()> {
        if self.pool.is_own() && !self.is_transient && self.restore.is_none() {
            self.restore = Some(self.run(DB::settings_script)?);
        }
        Ok(())
    }

    pub(super) fn is_in_transaction(&mut self) -> bool {
        self.lend().is_ok_and(is_in_transaction::<DB>)
    }

    /// Whether the connection may keep the user's statements prepared.
    pub(crate) fn may_prepare(&self) -> bool {
        !self.is_transient
    }

    pub(crate) fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut DB::Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        recover(self.run_erased(Box::new(move |conn| erase(work(conn)))))
    }

    fn run_erased(&mut self, work: Work<DB>) -> Result<Erased> {
        self.pool.check_process()?;
        let (mut conn, may_prepare) = (self.conn.take().ok_or_else(lost)?, self.may_prepare());
        let call = move || (unreported(|| preparing_if(may_prepare, || work(conn.get()))), conn);
        let limit = self.pool.settings().statement_timeout;
        let (result, conn) = self.pool.limited(limit, call).inspect_err(|_| self.pool.renew())?;
        self.conn = Some(conn);
        result.inspect_err(|error| self.note_failure(error, true))
    }

    /// Closes the connection if this failure means that it is of no more use.
    pub(crate) fn note_failure(&mut self, error: &Error, may_write: bool) {
        if error.kind() == ErrorKind::Unavailable {
            self.close();
            self.pool.renew();
        } else if may_write && is_read_only(error) {
            self.pool.note_refusal();
        }
    }

    pub(super) fn close(&mut self) {
        if let Some(mut conn) = self.conn.take() {
            condemn::<DB>(&mut conn);
        }
    }

    /// The connection itself, for the user's statements. Only the server can time those out.
    pub(crate) fn lend(&mut self) -> Result<&mut DB::Connection> {
        self.conn.as_mut().map(|conn| conn.get()).ok_or_else(lost)
    }
}

impl<DB: Driver> Drop for Session<DB> {
    fn drop(&mut self) {
        if let Some(script) = self.restore.take()
            && (std::thread::panicking()
                || self.run(move |conn| run_script(conn, &script)).is_err())
        {
            self.close();
        }
    }
}

fn lost() -> Error {
    Error::new(ErrorKind::Unavailable, "the connection was lost earlier in this transaction")
}

/// Runs `work` between `begin` and a commit, or a rollback if it fails.
pub(crate) fn in_transaction<DB: Dialect, T>(
    conn: &mut DB::Connection,
    begin: &str,
    work: impl FnOnce(&mut DB::Connection) -> Result<T>,
) -> Result<T> {
    AnsiTransactionManager::begin_transaction_sql(conn, begin).map_err(statement_failed)?;
    let result = work(conn).and_then(|value| {
        AnsiTransactionManager::commit_transaction(conn).map_err(statement_failed)?;
        Ok(value)
    });
    if result.is_err() {
        // If this fails too, the pool closes the connection, which rolls back just as well.
        let _ = AnsiTransactionManager::rollback_transaction(conn);
    }
    result
}
