//! Copies of a user's query.

use daytank_model::Result;
use diesel::query_builder::{CollectedQuery, QueryBuilder, QueryFragment};

use crate::dialect::{Dialect, Param};
use crate::errors::statement_failed;

/// Its SQL.
pub(crate) fn text_of<DB: Dialect>(query: &dyn QueryFragment<DB>) -> Result<String> {
    let mut sql = DB::QueryBuilder::default();
    query.to_sql(&mut sql, &DB::default()).map_err(statement_failed)?;
    Ok(sql.finish())
}

/// The same statement with these values, which borrows nothing.
pub(crate) fn copy_of<DB: Dialect, V>(query: &dyn QueryFragment<DB>, values: V) -> Result<Param<DB>>
where
    CollectedQuery<V>: QueryFragment<DB> + Send + Sync + 'static,
{
    let may_prepare = query.is_safe_to_cache_prepared(&DB::default()).map_err(statement_failed)?;
    Ok(Param::new(CollectedQuery::new(text_of(query)?, may_prepare, values)))
}
