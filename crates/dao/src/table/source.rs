use std::sync::Arc;

use daytank_model::{Cursor, KeyFeed, KeyRange, Outline, Result, Row, RowSource, Selection};

use super::facts::TableFacts;
use super::statements::Statements;
use super::versions::Versions;
use super::{Cached, TableAccess};
use crate::change_log::Topic;
use crate::connection::Link;
use crate::database::Links;
use crate::dialect::Dialect;
use crate::sql::Sql;

/// Below the limits on bound values of SQLite (32,766) and PostgreSQL, with room for a filter's.
const MAX_BINDS: usize = 30_000;

/// One model's view of one table.
pub(crate) struct TableSource<R: Row, DB: Dialect> {
    pub(super) link: Arc<Link<DB>>,
    pub(super) statements: Statements<R, DB>,
    pub(super) versions: Versions,
    log: Arc<Link<DB>>,
    topic: String,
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
        let (identity, fingerprint) = (statements.table.identity.clone(), fingerprint(&statements));
        let source = Arc::new(Self {
            link: links.main.clone(),
            versions: Versions::new(&statements.table),
            log: links.log.link.clone(),
            statements,
            topic,
        });
        let (writer, keys) = (source.clone(), source.clone());
        Ok(TableAccess { identity, fingerprint, source, writer, keys })
    }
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
        Ok(self.link.read(move |conn| load(&sql, conn))?.into_iter().map(|row| row.0).collect())
    }

    fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        let sql = self.statements.split(after, rows.clamp(1, i32::MAX as usize))?;
        let load = self.statements.mapping.load_keys;
        self.link.read(move |conn| load(&sql, conn))?.pop().map(|key| key.0).transpose()
    }

    fn outlines(&self, range: &KeyRange<R::Key>) -> Result<Vec<Outline<R>>> {
        let sql = self.statements.outlines(range)?;
        let load = self.statements.mapping.load_outlines;
        Ok(self.link.read(move |conn| load(&sql, conn))?.into_iter().map(|row| row.0).collect())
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
