//! Runs a user's Diesel query, and has the database say which tables it read.

use std::marker::PhantomData;
use std::rc::Rc;

use daytank_model::{ErrorKind, Result};
use diesel::backend::Backend;
use diesel::query_builder::{AsQuery, AstPass, Query, QueryBuilder, QueryFragment, QueryId};
use diesel::query_dsl::LoadQuery;
use diesel::{QueryResult, RunQueryDsl};

use crate::connection::{Driver, Session};
use crate::database::{Database, PoolConnection};
use crate::dialect::Dialect;
use crate::errors::statement_failed;
use crate::reads::{Inputs, Reads};
use crate::sql::Words;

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

    /// Its rows, and the topic of each thing that they depend on.
    fn run(&self, database: &Database) -> Result<(Vec<T>, Vec<String>)>;
}

/// Diesel consumes a query to run it, and this one may have to run twice.
#[derive(Debug)]
pub struct Reusable<Q, C> {
    query: Rc<Q>,
    may_prepare: bool,
    connection: PhantomData<C>,
}

impl<'q, Q, C, T> CacheableQuery<'q, C, T> for Q
where
    C: PoolConnection,
    Q: AsQuery<Query: QueryFragment<C::Dialect>>,
    Reusable<Q::Query, C>: LoadQuery<'q, C, T>,
{
    fn prepare(self) -> impl PreparedQuery<T> {
        Reusable::<_, C> {
            query: Rc::new(self.as_query()),
            may_prepare: true,
            connection: PhantomData,
        }
    }
}

impl<'q, Q, C, T> PreparedQuery<T> for Reusable<Q, C>
where
    C: PoolConnection,
    Q: QueryFragment<C::Dialect>,
    Self: LoadQuery<'q, C, T>,
{
    fn key(&self) -> Result<String> {
        query_key::<C>(&*self.query)
    }

    fn run(&self, database: &Database) -> Result<(Vec<T>, Vec<String>)> {
        let link = database.link::<C>()?;
        let mut is_retry = false;
        loop {
            let mut session = link.begin(false)?;
            let outcome = self.read(&mut session);
            if let Err(error) = &outcome {
                session.note_failure(error, false);
                session.lend().into_iter().for_each(C::Dialect::recover);
            }
            let ended = session.run(|conn| C::Dialect::rollback(conn).map_err(statement_failed));
            match outcome {
                Err(error) if error.kind() == ErrorKind::Unavailable && !is_retry => {
                    is_retry = true
                }
                outcome => return outcome.and_then(|found| ended.map(|()| found)),
            }
        }
    }
}

impl<Q: QueryFragment<C::Dialect>, C: PoolConnection> Reusable<Q, C> {
    fn read<'q, T>(&self, session: &mut Session<C::Dialect>) -> Result<(Vec<T>, Vec<String>)>
    where
        Self: LoadQuery<'q, C, T>,
    {
        let (query, may_prepare) = (self.query.clone(), session.may_prepare());
        let (words, mut inputs) = (Words::of(&*query)?, Inputs::default());
        C::Dialect::before_query(session.lend()?, &*query, &words, &mut inputs)?;
        let query = Self { query, may_prepare, connection: PhantomData };
        let rows = query.load(session.lend()?).map_err(statement_failed)?;
        session
            .run(move |conn| {
                C::Dialect::after_query(conn, &mut inputs)?;
                C::Dialect::find_blind_spots(conn, &words, &mut inputs)?;
                Ok(inputs.into_topics())
            })
            .map(|topics| (rows, topics))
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

impl<Q: Query, C> Query for Reusable<Q, C> {
    type SqlType = Q::SqlType;
}

/// Under the query's own id, Diesel would use a statement that the application has prepared.
impl<Q, C> QueryId for Reusable<Q, C> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<Q: QueryFragment<DB>, C, DB: Backend> QueryFragment<DB> for Reusable<Q, C> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.may_prepare {
            out.unsafe_to_cache_prepared();
        }
        (*self.query).walk_ast(out)
    }
}

impl<Q, C> RunQueryDsl<C> for Reusable<Q, C> {}
