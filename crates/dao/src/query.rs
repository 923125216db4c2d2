//! Runs a user's Diesel query, and finds out what its answer depends on.
//!
//! The database says which tables a statement reads. Its text says which of their rows can matter.

mod detached;
mod narrowing;
mod plan;
mod run;
mod tables;

use daytank_model::{QuerySource, Result};
use diesel::RunQueryDsl;
use diesel::query_builder::{AsQuery, QueryFragment};
use diesel::query_dsl::LoadQuery;

use self::detached::Detached;
use self::run::{Load, Run};
use crate::database::{Database, PoolConnection};
use crate::dialect::Dialect;
use crate::errors::statement_failed;
use crate::sql::text_of;

/// A Diesel query that loads rows of type `T` on the connection `C`.
#[diagnostic::on_unimplemented(
    message = "this query does not load `{T}` on `{C}`",
    note = "pass what you would call `.load::<{T}>(conn)` on"
)]
pub trait CacheableQuery<'q, C, T> {
    #[doc(hidden)]
    fn prepare(self) -> impl PreparedQuery<T>;
}

/// A query in its final form.
pub trait PreparedQuery<T> {
    /// Its SQL, a NUL, and its values exactly as they would be sent.
    fn key(&self) -> Result<String>;

    /// The means to run it on this database.
    fn on<'a>(&'a self, database: &'a Database) -> Result<impl QuerySource<T>>
    where
        T: Send + 'static;
}

struct Prepared<Q, C: PoolConnection, T> {
    query: Q,
    load: Load<C::Dialect, T>,
}

impl<Q, C, T> CacheableQuery<'_, C, T> for Q
where
    C: PoolConnection,
    Q: AsQuery<Query: QueryFragment<C::Dialect>>,
    Detached<Q::SqlType, C::Dialect>: LoadQuery<'static, C, T>,
{
    fn prepare(self) -> impl PreparedQuery<T> {
        let load: Load<C::Dialect, T> = |query, conn| {
            let query = Detached::<Q::SqlType, C::Dialect>::new(query);
            query.load(C::within(conn)?).map_err(statement_failed)
        };
        Prepared::<_, C, T> { query: self.as_query(), load }
    }
}

impl<Q: QueryFragment<C::Dialect>, C: PoolConnection, T> PreparedQuery<T> for Prepared<Q, C, T> {
    fn key(&self) -> Result<String> {
        query_key::<C>(&self.query)
    }

    fn on<'a>(&'a self, database: &'a Database) -> Result<impl QuerySource<T>>
    where
        T: Send + 'static,
    {
        Ok(Run { query: &self.query, load: self.load, link: database.link::<C>()?, database })
    }
}

/// What [`PreparedQuery::key`] will be for this query.
pub fn query_key<C: PoolConnection>(query: &impl QueryFragment<C::Dialect>) -> Result<String> {
    let mut key = text_of(query)?;
    key.push('\0');
    // The values' own `Debug` could leave something out, and make two queries look alike.
    Ok(key + &C::Dialect::sent_values(query).map_err(statement_failed)?)
}
