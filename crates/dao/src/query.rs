//! Runs a user's Diesel query, and has the database say which tables it read.

use std::any::Any;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};
use diesel::backend::Backend;
use diesel::query_builder::{AsQuery, AstPass, Query, QueryBuilder, QueryFragment, QueryId};
use diesel::query_dsl::LoadQuery;
use diesel::{QueryResult, RunQueryDsl};

use crate::connection::Link;
use crate::database::{Database, PoolConnection, on_backend};
use crate::dialect::Dialect;
use crate::errors::statement_failed;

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
    /// Its SQL, and its values exactly as they would be sent.
    fn key(&self) -> Result<String>;

    /// Its rows, and the identity of each table that it read.
    fn run(&self, database: &Database) -> Result<(Vec<T>, Vec<String>)>;
}

/// Diesel consumes a query to run it, and this one may have to run twice.
#[derive(Debug)]
pub struct Reusable<Q, C>(Rc<Q>, PhantomData<C>);

impl<'q, Q, C, T> CacheableQuery<'q, C, T> for Q
where
    C: PoolConnection,
    Q: AsQuery<Query: QueryFragment<C::Dialect>>,
    Reusable<Q::Query, C>: LoadQuery<'q, C, T>,
{
    fn prepare(self) -> impl PreparedQuery<T> {
        Reusable::<_, C>(Rc::new(self.as_query()), PhantomData)
    }
}

impl<'q, Q, C, T> PreparedQuery<T> for Reusable<Q, C>
where
    C: PoolConnection,
    Q: QueryFragment<C::Dialect>,
    Self: LoadQuery<'q, C, T>,
{
    fn key(&self) -> Result<String> {
        query_key::<C>(&*self.0)
    }

    fn run(&self, database: &Database) -> Result<(Vec<T>, Vec<String>)> {
        let mut session = database.link::<C>()?.begin(C::Dialect::BEGIN_READ)?;
        let mut read = || {
            let mut tables = C::Dialect::tables_planned(session.lend()?, &*self.0)?;
            let rows = Self(self.0.clone(), PhantomData)
                .load(session.lend()?)
                .map_err(statement_failed)?;
            tables.extend(session.run(C::Dialect::tables_locked)?);
            Ok((rows, tables))
        };
        let outcome = read();
        if outcome.is_err()
            && let Ok(conn) = session.lend()
        {
            C::Dialect::recover(conn);
        }
        let ended = session.run(|conn| C::Dialect::rollback(conn).map_err(statement_failed));
        outcome.and_then(|found| ended.map(|()| found))
    }
}

/// What [`PreparedQuery::key`] will be for this query.
pub fn query_key<C: PoolConnection>(query: &impl QueryFragment<C::Dialect>) -> Result<String> {
    let mut sql = <C::Dialect as Backend>::QueryBuilder::default();
    query.to_sql(&mut sql, &Default::default()).map_err(statement_failed)?;
    // The values' own `Debug` could leave something out, and make two queries look alike.
    let values = C::Dialect::sent_values(query).map_err(statement_failed)?;
    Ok(format!("{}\0{values}", sql.finish()))
}

impl Database {
    /// Fails unless this database's connections are of the type `C`.
    pub fn check_connection<C: PoolConnection>(&self) -> Result<()> {
        self.link::<C>().map(drop)
    }

    fn link<C: PoolConnection>(&self) -> Result<&Arc<Link<C::Dialect>>> {
        let link: &dyn Any = on_backend!(self, links => &links.main);
        link.downcast_ref().ok_or_else(|| {
            Error::new(
                ErrorKind::Configuration,
                format!("this database is not {}", C::Dialect::NAME),
            )
        })
    }
}

impl<Q: Query, C> Query for Reusable<Q, C> {
    type SqlType = Q::SqlType;
}

impl<Q: QueryId, C> QueryId for Reusable<Q, C> {
    type QueryId = Q::QueryId;
    const HAS_STATIC_QUERY_ID: bool = Q::HAS_STATIC_QUERY_ID;
}

impl<Q: QueryFragment<DB>, C, DB: Backend> QueryFragment<DB> for Reusable<Q, C> {
    fn walk_ast<'b>(&'b self, out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        (*self.0).walk_ast(out)
    }
}

impl<Q, C> RunQueryDsl<C> for Reusable<Q, C> {}
