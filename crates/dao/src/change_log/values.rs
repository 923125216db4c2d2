//! Reads from the log which values the changed rows had.

use std::sync::Arc;

use daytank_model::{Cursor, Result, ValueFeed};

use super::dialect::LogDialect;
use crate::catalog::TableFacts;
use crate::connection::Link;

/// With more rows or values than this to read in one poll, any row is taken to have changed.
pub(crate) const MOST_VALUES: usize = 30_000;

/// Reading the values in a database's log.
pub(crate) trait ValueDialect: LogDialect {
    /// What the table's fullest set of triggers logs, if it misses no change.
    fn logged(conn: &mut Self::Connection, table: &TableFacts) -> Result<Option<Logged>>;

    /// See [`ValueFeed::changed_tags`].
    fn changed_tags(
        conn: &mut Self::Connection,
        logged: &Logged,
        span: (&Cursor, &Cursor),
    ) -> Result<Option<Vec<u64>>>;
}

/// The columns that are logged under one name.
#[derive(Debug)]
pub(crate) struct Logged {
    pub(crate) watch: String,
    pub(crate) key: Vec<String>,
    pub(crate) values: Vec<String>,
}

struct LoggedValues<DB: ValueDialect> {
    link: Arc<Link<DB>>,
    logged: Arc<Logged>,
}

impl Logged {
    pub(crate) fn column_count(&self) -> usize {
        self.key.len() + self.values.len()
    }
}

/// The feed of a table's values. `aside` is the link that the log is read on.
pub(crate) fn value_feed<DB: ValueDialect>(
    link: &Link<DB>,
    aside: &Arc<Link<DB>>,
    table: &str,
) -> Result<Option<Arc<dyn ValueFeed>>> {
    let table = table.to_owned();
    let logged = link.read(move |conn| {
        let table = DB::describe(conn, &table)?.filter(|table| table.unwatchable.is_none());
        table.map_or(Ok(None), |table| DB::logged(conn, &table))
    })?;
    let logged = logged.filter(|logged| logged.column_count() > 0).map(Arc::new);
    Ok(logged.map(|logged| Arc::new(LoggedValues { link: aside.clone(), logged }) as _))
}

impl<DB: ValueDialect> ValueFeed for LoggedValues<DB> {
    fn logs(&self, column: &str) -> bool {
        self.logged.key.iter().chain(&self.logged.values).any(|name| name == column)
    }

    fn changed_tags(&self, from: &Cursor, to: &Cursor) -> Result<Option<Vec<u64>>> {
        let (logged, from, to) = (self.logged.clone(), from.clone(), to.clone());
        self.link.read(move |conn| DB::changed_tags(conn, &logged, (&from, &to)))
    }
}
