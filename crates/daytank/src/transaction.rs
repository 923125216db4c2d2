use daytank_dao::{PoolConnection, connection_of};
use daytank_manager::{TableCache, TableTransaction};
use daytank_model::{Error, Result, Row};

use crate::Daytank;

/// An open transaction, from [`Daytank::transaction`].
#[derive(Debug)]
pub struct Transaction<'t>(pub(crate) &'t mut daytank_manager::Transaction);

impl Daytank {
    /// Runs `work` in one transaction, and commits if it returns `Ok`. An error or a panic rolls it
    /// back. The caches change only after the commit, and before this returns.
    ///
    /// # Errors
    /// Whatever `work` returns, or why the commit failed. After
    /// [`ErrorKind::UnknownOutcome`](crate::ErrorKind::UnknownOutcome), read the rows to find out.
    ///
    /// # Examples
    ///
    #[doc = crate::example::begin!()]
    /// let accounts = cache.table::<Account>().build()?;
    /// cache.transaction(|tx| {
    ///     tx.table(&accounts).update(&1, |account| account.balance -= 30)?;
    ///     tx.table(&accounts).update(&2, |account| account.balance += 30)
    /// })?;
    /// assert_eq!(accounts.get(&2)?.unwrap().balance, 30);
    #[doc = crate::example::end!()]
    pub fn transaction<T, E: From<Error>>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.manager.transaction(|| self.database.begin(), |open| work(&mut Transaction(open)))
    }
}

impl Transaction<'_> {
    /// Reads and writes a cached table inside this transaction.
    pub fn table<'a, R: Row>(&'a mut self, table: &'a TableCache<R>) -> TableTransaction<'a, R> {
        self.0.table(table)
    }

    /// The Diesel connection, for statements of your own.
    ///
    /// Daytank cannot tell what those change. So after the commit it brings every watched cache up
    /// to date, and empties every other.
    pub fn connection<C: PoolConnection>(&mut self) -> Result<&mut C> {
        connection_of(self.0.source())
    }

    /// The Diesel connection, with no cache synced or emptied afterwards. Use it for statements that
    /// change no cached table, or name each changed row with [`TableTransaction::invalidate`].
    pub fn untracked_connection<C: PoolConnection>(&mut self) -> Result<&mut C> {
        connection_of(self.0.untracked_source())
    }
}
