//! A user's query that has been given a copy of its SQL and values, so that it can run on another
//! thread, and more than once.

use std::marker::PhantomData;

use diesel::backend::Backend;
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::{QueryResult, RunQueryDsl};

use crate::dialect::Param;
use crate::sql::may_prepare;

/// Its rows have the SQL type `ST`.
#[derive(Debug)]
pub struct Detached<ST, DB>(Param<DB>, PhantomData<ST>);

impl<ST, DB> Detached<ST, DB> {
    pub(super) fn new(query: Param<DB>) -> Self {
        Self(query, PhantomData)
    }
}

impl<ST, DB> Query for Detached<ST, DB> {
    type SqlType = ST;
}

/// Under the query's own id, Diesel would use a statement that the application has prepared.
impl<ST, DB> QueryId for Detached<ST, DB> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<ST, DB: Backend> QueryFragment<DB> for Detached<ST, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !may_prepare() {
            out.unsafe_to_cache_prepared();
        }
        self.0.fragment().walk_ast(out)
    }
}

impl<ST, DB, C> RunQueryDsl<C> for Detached<ST, DB> {}
