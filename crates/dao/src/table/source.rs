use std::sync::Arc;

use daytank_model::{
    Cursor, Error, ErrorKind, KeyFeed, KeyRange, Outline, Result, Row, RowSource, Selection,
};
use diesel::query_builder::{QueryBuilder, QueryFragment};
use parking_lot::Mutex;

use super::facts::TableFacts;
use super::statements::Statements;
use super::versions::Versions;
use super::{Cached, TableAccess};
use crate::change_log::Topic;
use crate::connection::Link;
use crate::database::Links;
use crate::dialect::Dialect;
use crate::errors::statement_failed;
use crate::sql::Sql;

/// Below the limits on bound values of SQLite (32,766) and the servers, with room for a filter's.
const MAX_BINDS: usize = 30_000;

/// One model's view of one table.
pub(crate) struct TableSource<R: Row, DB: Dialect> {
    pub(super) link: Arc<Link<DB>>,
    pub(super) statements: Statements<R, DB>,
    pub(super) versions: Versions,
    pub(super) log: Arc<Link<DB>>,
    topic: String,
    /// Whether the keys were dense integers, as found once in each pass over the table.
    dense: Mutex<Option<bool>>,
}

impl<R: Cached, DB: Dialect> TableSource<R, DB> {
    pub(crate) fn open(links: &Links<DB>) -> Result<TableAccess<R>> {
        let shape = R::shape();
        let mapping = R::mappings().take::<R, DB>(shape.model)?;
        let name = mapping.table.clone();
        let (table, facts) = links.main.read(move |conn| {
            let table = TableFacts::read::<DB>(conn, &name)?;
            table.check::<DB>(conn, &R::shape()).map(|facts| (table, facts))
        })?;
        let key = shape.key.iter().map(|&at| facts[at].name.clone()).collect();
        let topic = Topic { table: table.identity.clone(), key }.to_string();
        let statements = Statements::new(mapping, shape, table, facts);
        check_filter(&statements)?;
        let (identity, fingerprint) = (statements.table.identity.clone(), fingerprint(&statements));
        let source = Arc::new(Self {
            link: links.main.clone(),
            versions: Versions::new(&statements.table),
            log: links.log.link.clone(),
            statements,
            topic,
            dense: Mutex::new(None),
        });
        let (writer, keys) = (source.clone(), source.clone());
        Ok(TableAccess { identity, fingerprint, source, writer, keys })
    }
}

impl<R: Row, DB: Dialect> TableSource<R, DB> {
    /// SQLite scans keys about as fast as it would count them.
    fn is_dense(&self) -> Result<bool> {
        if let Some(known) = DB::EMBEDDED.then_some(false).or(*self.dense.lock()) {
            return Ok(known);
        }
        let dense = match self.estimate_rows().and_then(|rows| self.statements.density(rows as i64))
        {
            Some(sql) => self.link.read(move |conn| sql.first::<(i64,)>(conn))?.is_some(),
            None => false,
        };
        Ok(*self.dense.lock().insert(dense))
    }
}

/// A row would start or stop passing such a filter with no write to it, and so with no notice.
fn check_filter<R: Row, DB: Dialect>(statements: &Statements<R, DB>) -> Result<()> {
    let mut text = DB::QueryBuilder::default();
    statements.filter(Sql::new("")).to_sql(&mut text, &DB::default()).map_err(statement_failed)?;
    let text = text.finish().to_uppercase();
    let signs = [
        "SELECT ",
        "CURRENT_TIME",
        "LOCALTIME",
        "CURTIME(",
        "CURRENT_DATE",
        "NOW(",
        "'NOW'",
        "RANDOM(",
        "RAND(",
        "CURDATE(",
        "SYSDATE(",
        "UTC_DATE",
        "UTC_TIME",
        "UNIX_TIMESTAMP()",
    ];
    let unquoted: String = text.split(['"', '`']).step_by(2).collect();
    if signs.iter().any(|sign| unquoted.contains(sign)) {
        let model = statements.shape.model;
        let message = format!(
            "the filter of {model} may depend only on the row, not on the time or other rows"
        );
        return Err(Error::new(ErrorKind::Configuration, message));
    }
    Ok(())
}

fn fingerprint<R: Row, DB: Dialect>(statements: &Statements<R, DB>) -> String {
    let Statements { shape, table, .. } = statements;
    let columns: Vec<_> = shape.columns.iter().map(|at| (at.name, at.sql_type)).collect();
    let filter = statements.filter(Sql::new(""));
    let filter = diesel::debug_query::<DB, _>(&filter);
    format!("{} {columns:?} {:?} {:?} {filter}", table.identity, shape.key, shape.indexes)
}

impl<R: Row, DB: Dialect> RowSource<R> for TableSource<R, DB> {
    fn name(&self) -> &str {
        &self.statements.table.name
    }

    fn rows(&self, selection: Selection<'_, R>) -> Result<Vec<Arc<R>>> {
        let Some(sql) = self.statements.rows(selection)? else { return Ok(Vec::new()) };
        let load = self.statements.mapping.load_rows;
        self.link.read(move |conn| load(&sql, conn))
    }

    fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        let rows = rows.clamp(1, i32::MAX as usize);
        let sql = match after {
            Some(after) if self.is_dense()? => self.statements.split_dense(after, rows)?,
            Some(_) => self.statements.split(after, rows)?,
            None => {
                *self.dense.lock() = None;
                self.statements.split(after, rows)?
            }
        };
        let load = self.statements.mapping.load_keys;
        self.link.read(move |conn| load(&sql, conn))?.pop().map(|key| key.0).transpose()
    }

    fn outlines(&self, range: &KeyRange<R::Key>) -> Result<Vec<Outline<R>>> {
        let sql = self.statements.outlines(range)?;
        let load = self.statements.mapping.load_outlines;
        Ok(self.link.read(move |conn| load(&sql, conn))?.into_iter().map(|row| row.0).collect())
    }

    fn keys_by(&self, value: &R::IndexValue) -> Result<Option<Vec<R::Key>>> {
        let Some(sql) = self.statements.keys_by(value) else { return Ok(Some(Vec::new())) };
        let load = self.statements.mapping.load_keys;
        self.link
            .read(move |conn| load(&sql, conn))?
            .into_iter()
            .map(|key| key.0.map(Some))
            .collect()
    }

    fn estimate_rows(&self) -> Option<u64> {
        if self.statements.mapping.filter.is_some() {
            return None;
        }
        let table = self.statements.table.identity.clone();
        self.link.read(move |conn| DB::estimate_rows(conn, &table)).ok()?
    }

    fn max_keys(&self) -> usize {
        MAX_BINDS / self.statements.shape.key.len().max(1)
    }
}

impl<R: Row, DB: Dialect> KeyFeed<R::Key> for TableSource<R, DB> {
    fn topic(&self) -> &str {
        &self.topic
    }

    fn changed_keys(
        &self,
        from: &Cursor,
        to: &Cursor,
        limit: usize,
    ) -> Result<Option<Vec<R::Key>>> {
        let Statements { shape, facts, mapping, .. } = &self.statements;
        let key: Vec<_> = shape.key.iter().map(|&at| facts[at].clone()).collect();
        let one_more = i64::try_from(limit).unwrap_or(i64::MAX).saturating_add(1);
        let topic = Topic::parse(&self.topic);
        let Some(sql) = DB::changed_keys(&topic, &key, (from, to), one_more) else {
            return Ok(None);
        };
        let load = mapping.load_keys;
        let keys = self.log.read(move |conn| load(&sql, conn))?;
        // A logged key that cannot be read, NULL included, could stand for any row.
        Ok((keys.len() <= limit)
            .then(|| keys.into_iter().map(|key| key.0.ok()).collect())
            .flatten())
    }
}
