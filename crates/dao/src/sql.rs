//! Statements put together at run time, with every value bound.

use std::fmt;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};
use diesel::connection::{Connection, LoadConnection, SimpleConnection};
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::row::{Field, Row};
use diesel::sql_types::Untyped;
use diesel::{QueryResult, deserialize};

use crate::dialect::Dialect;
use crate::errors::statement_failed;

/// A statement. It owns its values, so it can run on another thread.
#[derive(Clone)]
pub struct Sql<DB> {
    parts: Vec<Part<DB>>,
    prepared: bool,
}

/// A bound value, or a Diesel expression with its values.
pub struct Param<DB>(Arc<dyn QueryFragment<DB> + Send + Sync>);

/// Something that a result row is read into.
pub(crate) trait FromRow<DB: Dialect>: Sized {
    fn from_row<'r>(row: &impl Row<'r, DB>) -> Result<Self>;
}

/// A plain value in Daytank's own tables and in the catalog: `BIGINT`, `TEXT` or bytes.
pub(crate) trait Scalar<DB: Dialect>: Sized {
    fn from_raw(raw: Option<DB::RawValue<'_>>) -> deserialize::Result<Self>;
}

#[derive(Clone)]
enum Part<DB> {
    Text(String),
    Param(Param<DB>),
}

impl<DB: Dialect> Sql<DB> {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self { parts: vec![Part::Text(text.into())], prepared: true }
    }

    pub(crate) fn text(mut self, text: &str) -> Self {
        match self.parts.last_mut() {
            Some(Part::Text(last)) => last.push_str(text),
            _ => self.parts.push(Part::Text(text.to_owned())),
        }
        self
    }

    pub(crate) fn bind(mut self, value: impl Into<Param<DB>>) -> Self {
        self.parts.push(Part::Param(value.into()));
        self
    }

    /// Appends `items`, each written by `write`, with `separator` between them.
    pub(crate) fn list<T>(
        self,
        separator: &str,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(Self, T) -> Self,
    ) -> Self {
        let separated = |sql: Self, position| if position > 0 { sql.text(separator) } else { sql };
        items.into_iter().enumerate().fold(self, |sql, (at, item)| write(separated(sql, at), item))
    }

    /// Keeps the statement out of the connection's cache, which has no bound. Needed wherever the
    /// text varies with the number of values.
    pub(crate) fn unprepared(mut self) -> Self {
        self.prepared = false;
        self
    }

    /// Runs the statement, and returns the number of rows that it changed.
    pub(crate) fn execute(&self, conn: &mut DB::Connection) -> Result<usize> {
        conn.execute_returning_count(self)
            .map_err(statement_failed)
            .inspect_err(|_| DB::recover(conn))
    }

    pub(crate) fn load<T: FromRow<DB>>(&self, conn: &mut DB::Connection) -> Result<Vec<T>> {
        let loaded: Result<_> = rows::<DB, T>(conn, self).and_then(Iterator::collect);
        loaded.inspect_err(|_| DB::recover(conn))
    }

    pub(crate) fn first<T: FromRow<DB>>(&self, conn: &mut DB::Connection) -> Result<Option<T>> {
        Ok(self.load(conn)?.into_iter().next())
    }
}

/// Runs a query, and reads each row as it is asked for.
pub(crate) fn rows<'a, DB: Dialect, T: FromRow<DB>>(
    conn: &'a mut DB::Connection,
    query: impl Query<SqlType = Untyped> + QueryFragment<DB> + QueryId + 'a,
) -> Result<impl Iterator<Item = Result<T>>> {
    let cursor = conn.load(query).map_err(statement_failed)?;
    Ok(cursor.map(|row| T::from_row(&row.map_err(statement_failed)?)))
}

/// Runs statements that bind nothing and return nothing.
pub(crate) fn run_script(conn: &mut impl SimpleConnection, script: &str) -> Result<()> {
    conn.batch_execute(script).map_err(statement_failed)
}

impl<DB: Dialect> QueryFragment<DB> for Sql<DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.prepared {
            out.unsafe_to_cache_prepared();
        }
        for part in &self.parts {
            match part {
                Part::Text(text) => out.push_sql(text),
                Part::Param(param) => param.0.walk_ast(out.reborrow())?,
            }
        }
        Ok(())
    }
}

impl<DB> Query for Sql<DB> {
    type SqlType = Untyped;
}

impl<DB> QueryId for Sql<DB> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<DB: Dialect> Param<DB> {
    pub(crate) fn new(fragment: impl QueryFragment<DB> + Send + Sync + 'static) -> Self {
        Self(Arc::new(fragment))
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

impl<DB> fmt::Debug for Sql<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sql")
    }
}

impl<DB: Dialect> From<&str> for Param<DB> {
    fn from(text: &str) -> Self {
        DB::bind_text(text.to_owned())
    }
}

macro_rules! scalars {
    ($($scalar:ty: $bind:ident, $read:ident;)+) => {$(
        impl<DB: Dialect> From<$scalar> for Param<DB> {
            fn from(value: $scalar) -> Self {
                DB::$bind(value)
            }
        }

        impl<DB: Dialect> Scalar<DB> for $scalar {
            fn from_raw(raw: Option<DB::RawValue<'_>>) -> deserialize::Result<Self> {
                DB::$read(raw)
            }
        }
    )+};
}

scalars! {
    i64: bind_integer, read_integer;
    String: bind_text, read_text;
    Vec<u8>: bind_bytes, read_bytes;
}

impl<DB: Dialect, T: Scalar<DB>> Scalar<DB> for Option<T> {
    fn from_raw(raw: Option<DB::RawValue<'_>>) -> deserialize::Result<Self> {
        raw.map(|raw| T::from_raw(Some(raw))).transpose()
    }
}

pub(crate) fn scalar_at<'r, DB: Dialect, T: Scalar<DB>>(
    row: &impl Row<'r, DB>,
    position: usize,
) -> Result<T> {
    row.get(position).and_then(|field| T::from_raw(field.value()).ok()).ok_or_else(|| {
        let message = format!("column {position} of a result holds an unexpected kind of value");
        Error::new(ErrorKind::Encoding, message)
    })
}

macro_rules! tuples {
    ($(($($scalar:ident $position:tt),+))+) => {$(
        impl<DB: Dialect, $($scalar: Scalar<DB>),+> FromRow<DB> for ($($scalar,)+) {
            fn from_row<'r>(row: &impl Row<'r, DB>) -> Result<Self> {
                Ok(($(scalar_at::<DB, $scalar>(row, $position)?,)+))
            }
        }
    )+};
}

tuples! {
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
}
