//! One connection of diesel-async's, with calls that wait for their answers.

use diesel::QueryResult;
use diesel::connection::{AnsiTransactionManager, TransactionManagerStatus};
use diesel::pg::{Pg, PgMetadataCache};
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel_async::{
    AsyncConnectionCore, AsyncPgConnection, SimpleAsyncConnection, TransactionManager,
};
use futures_util::TryStreamExt;
use tokio::runtime::Handle;

type Manager = diesel_async::AnsiTransactionManager;

pub(super) type Row = <AsyncPgConnection as AsyncConnectionCore>::Row<'static, 'static>;

/// A connection that goes back to its pool when dropped, if it has one.
pub trait Pooled: Send {
    fn get(&mut self) -> &mut AsyncPgConnection;

    /// Closes it, now that it is marked as broken.
    fn close(self: Box<Self>) {}
}

/// Diesel's blocking manager runs the transactions, and diesel-async's is told how they ended.
pub(super) struct Waiting {
    conn: Option<Box<dyn Pooled>>,
    transactions: AnsiTransactionManager,
    /// diesel-async keeps its own ids of types to itself.
    types: PgMetadataCache,
    runtime: Handle,
}

/// Unlike tokio's own waiting, this cannot panic on any thread.
pub(super) fn wait<T>(future: impl Future<Output = T>) -> T {
    pollster::block_on(tokio::task::unconstrained(future))
}

impl Waiting {
    pub(super) fn new(conn: Box<dyn Pooled>, runtime: Handle) -> Self {
        let (transactions, types) = Default::default();
        Self { conn: Some(conn), transactions, types, runtime }
    }

    pub(super) fn inner(&mut self) -> &mut AsyncPgConnection {
        self.conn.as_mut().expect("only its drop takes it out").get()
    }

    pub(super) fn transactions(&mut self) -> &mut AnsiTransactionManager {
        &mut self.transactions
    }

    pub(super) fn types(&mut self) -> &mut PgMetadataCache {
        &mut self.types
    }

    pub(super) fn run_script(&mut self, script: &str) -> QueryResult<()> {
        wait(self.inner().batch_execute(script))
    }

    pub(super) fn execute(
        &mut self,
        query: impl QueryFragment<Pg> + QueryId,
    ) -> QueryResult<usize> {
        wait(self.inner().execute_returning_count(query))
    }

    pub(super) fn load(
        &mut self,
        query: impl Query + QueryFragment<Pg> + QueryId,
    ) -> QueryResult<Vec<Row>> {
        let rows = wait(self.inner().load(query));
        wait(rows?.try_collect())
    }

    /// How the connection's transaction stands for diesel-async and its pool.
    pub(super) fn pool_status(&mut self) -> &mut TransactionManagerStatus {
        Manager::transaction_manager_status_mut(self.inner())
    }
}

impl Pooled for AsyncPgConnection {
    fn get(&mut self) -> &mut AsyncPgConnection {
        self
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        // A pool may start a task when a connection comes back.
        let _runtime = self.runtime.enter();
        let Some(mut conn) = self.conn.take() else { return };
        if Manager::is_broken_transaction_manager(conn.get()) {
            conn.close();
        }
    }
}
