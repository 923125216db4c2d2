//! Statements put together at run time, with every value bound.

mod copy;
mod scalars;
mod words;

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use daytank_model::Result;
use diesel::QueryResult;
use diesel::connection::{
    AnsiTransactionManager, Connection, LoadConnection, SimpleConnection, TransactionManager,
};
use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::row::{Field, Row};
use diesel::sql_types::Untyped;

pub(crate) use self::copy::{copy_of, text_of};
pub(crate) use self::scalars::scalar_at;
pub(crate) use self::words::Words;
use crate::dialect::{Dialect, FromRow, Kind, Param};
use crate::errors::{schema_error, statement_failed};

thread_local! {
    /// Cleared while this thread works on a connection that must keep no prepared statement.
    static MAY_PREPARE: Cell<bool> = const { Cell::new(true) };
}

/// A statement. It owns its values, so it can run on another thread.
#[derive(Clone)]
pub(crate) struct Sql<DB> {
    parts: Vec<Part<DB>>,
    prepared: bool,
    /// The columns of a user's table that its result starts with.
    user_columns: Option<UserColumns>,
}

/// The name of each of some columns, and the kind that it is read as.
pub(crate) type UserColumns = Arc<[(&'static str, Kind)]>;

/// A statement on its way, and whether the connection may keep it prepared.
struct Sent<'a, DB>(&'a Sql<DB>, bool);

#[derive(Clone)]
enum Part<DB> {
    Text(String),
    Param(Param<DB>),
}

impl<DB: Dialect> Sql<DB> {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self { parts: vec![Part::Text(text.into())], prepared: true, user_columns: None }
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

    /// Says that the result starts with these columns of a user's table, which migrations alter.
    pub(crate) fn reading(mut self, columns: &UserColumns) -> Self {
        self.user_columns = Some(columns.clone());
        self
    }

    /// Runs the statement, and returns the number of rows that it changed.
    pub(crate) fn execute(&self, conn: &mut DB::Connection) -> Result<usize> {
        let sent = self.sent(conn);
        conn.execute_returning_count(&sent)
            .map_err(statement_failed)
            .inspect_err(|_| DB::recover(conn))
    }

    pub(crate) fn load<T: FromRow<DB>>(&self, conn: &mut DB::Connection) -> Result<Vec<T>> {
        let loaded: Result<_> = self.rows::<T>(conn).and_then(Iterator::collect);
        loaded.inspect_err(|_| DB::recover(conn))
    }

    pub(crate) fn first<T: FromRow<DB>>(&self, conn: &mut DB::Connection) -> Result<Option<T>> {
        Ok(self.load(conn)?.into_iter().next())
    }

    /// Runs the statement, and reads each row as it is asked for.
    pub(crate) fn rows<'a, T: FromRow<DB>>(
        &'a self,
        conn: &'a mut DB::Connection,
    ) -> Result<impl Iterator<Item = Result<T>>> {
        let sent = self.sent(conn);
        let cursor = conn.load(sent).map_err(statement_failed)?;
        let columns = self.user_columns.as_deref().filter(|_| DB::SYNTAX.untyped_results);
        // A NULL shows no type, so rows are checked until each column has had a value.
        let mut pending: Vec<_> = columns.unwrap_or_default().iter().enumerate().collect();
        Ok(cursor.map(move |row| {
            let row = row.map_err(statement_failed)?;
            if !pending.is_empty() {
                check_kinds(&row, &mut pending)?;
            }
            T::from_row(&row)
        }))
    }

    /// A stale plan fails its statement. Outside a transaction, that can be tried again.
    fn sent(&self, conn: &mut DB::Connection) -> Sent<'_, DB> {
        let is_at_risk = DB::SYNTAX.plans_go_stale
            && self.user_columns.is_some()
            && is_in_transaction::<DB>(conn);
        Sent(self, MAY_PREPARE.get() && !is_at_risk)
    }
}

/// Checks the columns that have a value in this row, and leaves the others.
fn check_kinds<'r, DB: Dialect>(
    row: &impl Row<'r, DB>,
    pending: &mut Vec<(usize, &(&'static str, Kind))>,
) -> Result<()> {
    let mut altered = None;
    pending.retain(|&(at, &(name, kind))| {
        let field = row.get(at);
        let Some(value) = field.as_ref().and_then(Field::value) else { return true };
        altered = altered.or((!DB::fits(&value, kind)).then_some(name));
        false
    });
    altered.map_or(Ok(()), |name| {
        Err(schema_error(format!(
            "the column {name:?} no longer has the type that its model reads"
        )))
    })
}

pub(crate) fn is_in_transaction<DB: Dialect>(conn: &mut DB::Connection) -> bool {
    let status = AnsiTransactionManager::transaction_manager_status_mut(conn);
    status.transaction_depth().is_ok_and(|depth| depth.is_some())
}

/// Whether this thread's connection may keep a statement prepared.
pub(crate) fn may_prepare() -> bool {
    MAY_PREPARE.get()
}

/// Runs `work`, and unless `may_prepare`, leaves none of its statements prepared.
pub(crate) fn preparing_if<T>(may_prepare: bool, work: impl FnOnce() -> T) -> T {
    let before = MAY_PREPARE.replace(may_prepare);
    let outcome = work();
    MAY_PREPARE.set(before);
    outcome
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
                Part::Param(param) => param.fragment().walk_ast(out.reborrow())?,
            }
        }
        Ok(())
    }
}

impl<DB: Dialect> QueryFragment<DB> for Sent<'_, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.1 {
            out.unsafe_to_cache_prepared();
        }
        self.0.walk_ast(out)
    }
}

impl<DB> Query for Sent<'_, DB> {
    type SqlType = Untyped;
}

impl<DB> QueryId for Sent<'_, DB> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<DB> fmt::Debug for Sql<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sql")
    }
}
