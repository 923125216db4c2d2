use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::serialize::ToSql;
use diesel::sql_types::HasSqlType;

/// A bound value, or a Diesel expression with its values.
pub struct Param<DB>(Arc<dyn QueryFragment<DB> + Send + Sync>);

struct Bound<ST, T>(T, PhantomData<fn() -> ST>);

impl<DB: Backend> Param<DB> {
    pub(crate) fn new(fragment: impl QueryFragment<DB> + Send + Sync + 'static) -> Self {
        Self(Arc::new(fragment))
    }

    /// A value that is sent as the SQL type `ST`.
    pub(crate) fn bound<ST: 'static, T>(value: T) -> Self
    where
        DB: HasSqlType<ST>,
        T: ToSql<ST, DB> + Send + Sync + 'static,
    {
        Self::new(Bound::<ST, T>(value, PhantomData))
    }

    pub(crate) fn fragment(&self) -> &dyn QueryFragment<DB> {
        &*self.0
    }
}

impl<DB> Clone for Param<DB> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<DB> fmt::Debug for Param<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Param")
    }
}

impl<ST, T: ToSql<ST, DB>, DB: Backend + HasSqlType<ST>> QueryFragment<DB> for Bound<ST, T> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        out.push_bind_param::<ST, T>(&self.0)
    }
}
