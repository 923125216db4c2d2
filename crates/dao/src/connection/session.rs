use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};
use diesel::connection::{AnsiTransactionManager, TransactionManager};

use super::Link;
use super::pool::Checkout;
use crate::dialect::Dialect;
use crate::errors::statement_failed;

/// One pooled connection, used under the statement timeout.
pub(crate) struct Session<DB: Dialect> {
    pub(super) link: Arc<Link<DB>>,
    /// `None` once the connection has failed or been left behind.
    conn: Option<Checkout<DB>>,
}

impl<DB: Dialect> Session<DB> {
    pub(super) fn new(link: Arc<Link<DB>>, conn: Checkout<DB>) -> Self {
        Self { link, conn: Some(conn) }
    }

    pub(crate) fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut DB::Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut conn = self.conn.take().ok_or_else(lost)?;
        let call = move || (work(&mut conn), conn);
        let (result, mut conn) = self
            .link
            .limited(self.link.settings.statement_timeout, call)
            .inspect_err(|_| self.link.renew())?;
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            // This is how the pool learns to close the connection.
            AnsiTransactionManager::transaction_manager_status_mut(&mut **conn).set_in_error();
            self.link.renew();
        } else {
            self.conn = Some(conn);
        }
        result
    }

    /// The connection itself, for the user's statements. Only the server can time those out.
    pub(crate) fn lend(&mut self) -> Result<&mut DB::Connection> {
        self.conn.as_deref_mut().map(|conn| &mut **conn).ok_or_else(lost)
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
