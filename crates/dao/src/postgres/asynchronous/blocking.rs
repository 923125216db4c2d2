use std::fmt;

use diesel::connection::{
    AnsiTransactionManager, CacheSize, ConnectionSealed, DefaultLoadingMode, Instrumentation,
    LoadConnection, SimpleConnection, TransactionManager, TransactionManagerStatus,
};
use diesel::expression::QueryMetadata;
use diesel::pg::{GetPgMetadataCache, Pg, PgMetadataCache};
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel::r2d2::R2D2Connection;
use diesel::result::{DatabaseErrorKind as Kind, Error};
use diesel::{Connection, ConnectionResult, QueryResult};
use diesel_async::AsyncConnection;

use super::either::Either;
use super::waiting::{Row, Waiting};
#[cfg(feature = "postgres")]
use crate::connection::{Checkout, Held, Owned};

/// A blocking Diesel connection to PostgreSQL, which Daytank makes of one from an async pool.
///
/// Name it where a call asks for the connection's type: `cache.queries::<BlockingPg>()` and
/// `tx.connection::<BlockingPg>()`.
pub struct BlockingPg(Driver);

enum Driver {
    #[cfg(feature = "postgres")]
    Libpq(Box<dyn Held<diesel::PgConnection>>),
    Async(Waiting),
}

#[cfg(feature = "postgres")]
type LibpqRow = <diesel::PgConnection as LoadConnection>::Row<'static, 'static>;
#[cfg(feature = "postgres")]
type LibpqRows = <diesel::PgConnection as LoadConnection>::Cursor<'static, 'static>;
#[cfg(not(feature = "postgres"))]
type LibpqRow = Row;
#[cfg(not(feature = "postgres"))]
type LibpqRows = std::iter::Empty<QueryResult<Row>>;

macro_rules! by_driver {
    ($this:expr, $conn:ident => $libpq:expr, $waiting:expr) => {
        match &mut $this.0 {
            #[cfg(feature = "postgres")]
            Driver::Libpq(held) => {
                let $conn = held.get();
                $libpq
            }
            Driver::Async($conn) => $waiting,
        }
    };
}

impl BlockingPg {
    /// The connection may be in a test transaction.
    pub(super) fn new(mut conn: Waiting) -> Self {
        let status = std::mem::take(conn.pool_status());
        let mut this = Self(Driver::Async(conn));
        *this.status() = status;
        this
    }

    #[cfg(feature = "postgres")]
    pub(crate) fn around_libpq(conn: Box<dyn Held<diesel::PgConnection>>) -> Checkout<Pg> {
        Box::new(Owned(Self(Driver::Libpq(conn))))
    }

    #[cfg(feature = "postgres")]
    pub(crate) fn libpq(&mut self) -> daytank_model::Result<&mut diesel::PgConnection> {
        let Driver::Libpq(held) = &mut self.0 else {
            let message = "the pool is diesel-async's: name BlockingPg in place of PgConnection";
            return Err(daytank_model::Error::new(
                daytank_model::ErrorKind::Configuration,
                message,
            ));
        };
        Ok(held.get())
    }

    fn status(&mut self) -> &mut TransactionManagerStatus {
        AnsiTransactionManager::transaction_manager_status_mut(self)
    }

    /// Keeps track of the connection's state after a statement, which libpq does by itself.
    fn note<T>(&mut self, outcome: QueryResult<T>) -> QueryResult<T> {
        if !matches!(self.0, Driver::Async(_)) {
            return outcome;
        }
        self.status().set_requires_rollback_maybe_up_to_top_level(outcome.is_err());
        let Err(Error::DatabaseError(kind, cause)) = outcome else { return outcome };
        // Class 57P has the server's reasons for ending a session.
        let is_ended = cause.sqlstate().is_some_and(|state| state.as_str().starts_with("57P"));
        if !is_ended && !matches!(kind, Kind::ClosedConnection | Kind::UnableToSendCommand) {
            return Err(Error::DatabaseError(kind, cause));
        }
        self.status().set_in_error();
        Err(Error::DatabaseError(Kind::ClosedConnection, cause))
    }
}

impl Drop for BlockingPg {
    fn drop(&mut self) {
        if matches!(self.0, Driver::Async(_)) {
            let status = std::mem::take(self.status());
            by_driver!(self, _conn => (), *_conn.pool_status() = status);
        }
    }
}

impl SimpleConnection for BlockingPg {
    fn batch_execute(&mut self, script: &str) -> QueryResult<()> {
        let outcome = by_driver!(self, conn => conn.batch_execute(script), conn.run_script(script));
        self.note(outcome)
    }
}

impl ConnectionSealed for BlockingPg {}

impl Connection for BlockingPg {
    type Backend = Pg;
    type TransactionManager = AnsiTransactionManager;

    #[cfg(feature = "postgres")]
    fn establish(url: &str) -> ConnectionResult<Self> {
        Ok(Self(Driver::Libpq(Box::new(Owned(diesel::PgConnection::establish(url)?)))))
    }

    #[cfg(not(feature = "postgres"))]
    fn establish(_url: &str) -> ConnectionResult<Self> {
        let message = "connecting by URL needs daytank's `postgres` feature";
        Err(diesel::ConnectionError::BadConnection(message.to_owned()))
    }

    fn execute_returning_count<T: QueryFragment<Pg> + QueryId>(
        &mut self,
        query: &T,
    ) -> QueryResult<usize> {
        let outcome =
            by_driver!(self, conn => conn.execute_returning_count(query), conn.execute(query));
        self.note(outcome)
    }

    fn transaction_state(&mut self) -> &mut AnsiTransactionManager {
        by_driver!(self, conn => conn.transaction_state(), conn.transactions())
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        by_driver!(self, conn => conn.instrumentation(), conn.inner().instrumentation())
    }

    fn set_instrumentation(&mut self, new: impl Instrumentation) {
        by_driver!(self, conn => conn.set_instrumentation(new), conn.inner().set_instrumentation(new));
    }

    fn set_prepared_statement_cache_size(&mut self, size: CacheSize) {
        by_driver!(self, conn =>
            conn.set_prepared_statement_cache_size(size),
            conn.inner().set_prepared_statement_cache_size(size)
        );
    }
}

impl LoadConnection<DefaultLoadingMode> for BlockingPg {
    type Cursor<'conn, 'query> = Either<LibpqRows, std::vec::IntoIter<Row>>;
    type Row<'conn, 'query> = Either<LibpqRow, Row>;

    fn load<'conn, 'query, T>(&'conn mut self, query: T) -> QueryResult<Self::Cursor<'conn, 'query>>
    where
        T: Query + QueryFragment<Pg> + QueryId + 'query,
        Pg: QueryMetadata<T::SqlType>,
    {
        let outcome = by_driver!(self, conn =>
            LoadConnection::<DefaultLoadingMode>::load(conn, query).map(Either::Libpq),
            conn.load(query).map(|rows| Either::Async(rows.into_iter()))
        );
        self.note(outcome)
    }
}

impl GetPgMetadataCache for BlockingPg {
    fn get_metadata_cache(&mut self) -> &mut PgMetadataCache {
        by_driver!(self, conn => conn.get_metadata_cache(), conn.types())
    }
}

impl R2D2Connection for BlockingPg {
    fn ping(&mut self) -> QueryResult<()> {
        self.batch_execute("SELECT 1")
    }

    fn is_broken(&mut self) -> bool {
        AnsiTransactionManager::is_broken_transaction_manager(self)
    }
}

impl fmt::Debug for BlockingPg {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockingPg").finish_non_exhaustive()
    }
}
