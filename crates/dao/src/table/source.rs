use std::any::Any;
use std::sync::Arc;

use daytank_model::{
    Comparison, Cursor, Error, ErrorKind, KeyFeed, KeyRange, Outline, Result, Row, RowSource,
    Selection,
};
use parking_lot::Mutex;

use super::mapping::{KeyOnly, Load};
use super::statements::Statements;
use crate::change_log::LogDialect;
use crate::connection::{FrozenRead, Link, in_transaction};
use crate::sql::{Sql, is_in_transaction, run_script};

/// Below the limits on bound values of SQLite (32,766) and the servers, with room for a filter's.
const MAX_BINDS: usize = 30_000;

/// Reads one model's rows, and which of them changed.
pub(super) struct TableSource<R: Row, DB: LogDialect> {
    statements: Arc<Statements<R, DB>>,
    link: Arc<Link<DB>>,
    log: Arc<Link<DB>>,
    topic: String,
    blind_spot: Option<String>,
    /// Whether the keys were dense integers, as found once in each pass over the table.
    dense: Mutex<Option<bool>>,
}

impl<R: Row, DB: LogDialect> TableSource<R, DB> {
    pub(super) fn new(
        statements: Arc<Statements<R, DB>>,
        link: &Arc<Link<DB>>,
        log: &Arc<Link<DB>>,
        topic: String,
        blind_spot: Option<String>,
    ) -> Self {
        let (link, log) = (link.clone(), log.clone());
        Self { statements, link, log, topic, blind_spot, dense: Mutex::new(None) }
    }

    fn read_keys(
        &self,
        span: (&Cursor, &Cursor),
        limit: usize,
        run: impl FnOnce(Sql<DB>, Load<DB, KeyOnly<R>>) -> Result<Vec<KeyOnly<R>>>,
    ) -> Result<Option<Vec<R::Key>>> {
        let Statements { shape, facts, mapping, .. } = &*self.statements;
        let key: Vec<_> = shape.key.iter().map(|&at| facts[at].clone()).collect();
        let one_more = i64::try_from(limit).unwrap_or(i64::MAX).saturating_add(1);
        let Some(sql) = DB::changed_keys(&key, span, one_more) else { return Ok(None) };
        let keys = run(sql, mapping.load_keys)?;
        // A logged key that cannot be read, NULL included, could stand for any row.
        Ok((keys.len() <= limit)
            .then(|| keys.into_iter().map(|key| key.0.ok()).collect())
            .flatten())
    }

    fn read_range(&self, sql: Sql<DB>) -> Result<Vec<Arc<R>>> {
        let Statements { shape, table, kinds, mapping, .. } = &*self.statements;
        let is_standard = shape.columns.iter().all(|column| column.is_standard);
        let bulk = is_standard.then(|| DB::bulk_statement(&sql, table, kinds)).flatten();
        let (load, load_in_bulk) = (mapping.load_rows, mapping.load_in_bulk);
        self.link.read(move |conn| {
            let copy = |bulk| once_locked::<DB, _>(conn, bulk, |conn| load_in_bulk(bulk, conn));
            match bulk.as_deref().map(copy).transpose()? {
                Some(rows) if !rows.is_empty() => Ok(rows),
                // Only the plain statement can tell an empty range from a column that was altered.
                _ => load(&sql, conn),
            }
        })
    }

    /// A frozen transaction has the table's lock by now, but its catalog may be frozen too.
    fn check_as_polled(&self, cursor: Cursor) -> Result<()> {
        let table = self.statements.table.identity.clone();
        // A full pool is no outage, and must end no lease.
        let fault = if !self.log.has_spare() {
            "there is no second connection to read one moment on"
        } else if !self.log.read(move |conn| DB::is_as_polled(conn, &table, &cursor))? {
            "the table was replaced after the moment that is being read"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Persistence, fault))
    }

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

/// A `COPY` picks its moment before it waits for a migration, and would read the new table as of the
/// old moment. So the same statement first takes its locks, and gives no row.
fn once_locked<DB: LogDialect, T>(
    conn: &mut DB::Connection,
    select: &str,
    read: impl FnOnce(&mut DB::Connection) -> Result<T>,
) -> Result<T> {
    let work = |conn: &mut DB::Connection| {
        run_script(conn, &format!("{select} LIMIT 0")).and_then(|()| read(conn))
    };
    match is_in_transaction::<DB>(conn) {
        true => work(conn),
        false => in_transaction::<DB, _>(conn, DB::BEGIN_READ, work),
    }
}

impl<R: Row, DB: LogDialect> RowSource<R> for TableSource<R, DB> {
    fn name(&self) -> &str {
        &self.statements.table.name
    }

    fn rows(&self, selection: Selection<'_, R>) -> Result<Vec<Arc<R>>> {
        let Some(sql) = self.statements.rows(selection)? else { return Ok(Vec::new()) };
        let load = self.statements.mapping.load_rows;
        match selection {
            Selection::Range(_) => self.read_range(sql),
            _ => self.link.look_up(move |conn| load(&sql, conn)),
        }
    }

    fn frozen_rows(&self, reader: &mut dyn Any, keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        let reader = FrozenRead::<DB>::from_any(reader)?;
        let sql = (!keys.is_empty()).then(|| self.statements.rows(Selection::Keys(keys)));
        let Some(sql) = sql.transpose()?.flatten() else { return Ok(Vec::new()) };
        let (load, table) =
            (self.statements.mapping.load_rows, self.statements.table.identity.clone());
        let rows =
            reader.run(move |conn| DB::read_frozen(conn, &table, |conn| load(&sql, conn)))?;
        reader.take_polled(&self.topic).map_or(Ok(()), |cursor| self.check_as_polled(cursor))?;
        Ok(rows)
    }

    fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        // Such a key, sent back, may lie before its own row.
        if self.statements.key_comparison == Comparison::Opaque {
            return Ok(None);
        }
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
            .look_up(move |conn| load(&sql, conn))?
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

    fn key_comparison(&self) -> Comparison {
        self.statements.key_comparison
    }

    fn indexes_exactly(&self, value: Option<&R::IndexValue>) -> bool {
        self.statements.indexes_exactly(value)
    }
}

impl<R: Row, DB: LogDialect> KeyFeed<R::Key> for TableSource<R, DB> {
    fn topic(&self) -> &str {
        &self.topic
    }

    fn changed_keys(
        &self,
        from: &Cursor,
        to: &Cursor,
        limit: usize,
    ) -> Result<Option<Vec<R::Key>>> {
        self.read_keys((from, to), limit, |sql, load| self.log.read(move |conn| load(&sql, conn)))
    }

    fn frozen_keys(
        &self,
        reader: &mut dyn Any,
        span: (&Cursor, &Cursor),
        limit: usize,
    ) -> Result<Option<Vec<R::Key>>> {
        let reader = FrozenRead::<DB>::from_any(reader)?;
        self.read_keys(span, limit, |sql, load| reader.run(move |conn| load(&sql, conn)))
    }

    fn blind_spot(&self) -> Option<String> {
        self.blind_spot.clone()
    }
}
