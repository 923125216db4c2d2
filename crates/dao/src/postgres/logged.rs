//! The values in the log.

use daytank_model::{Cursor, Result};
use diesel::pg::Pg;

use super::connection::Conn;
use super::coverage::Family;
use super::cursor::Position;
use super::log::{news, span_is_lost, with_span};
use super::log_tables::LogTables;
use crate::catalog::TableFacts;
use crate::change_log::{Logged, MOST_VALUES, ValueDialect};
use crate::value::tag;

impl ValueDialect for Pg {
    fn logged(conn: &mut Conn, table: &TableFacts) -> Result<Option<Logged>> {
        let Some(log) = LogTables::read(conn)?.filter(|log| log.is_packed && log.fault.is_none())
        else {
            return Ok(None);
        };
        let family = Family::read(conn, &table.identity, &log.home)?;
        Ok(family.logged(&table.identity, &log.home).max_by_key(Logged::column_count))
    }

    /// A row's arrays have the values of one column after those of another. One that is NULL stands
    /// for every row, and here gives a value of no column.
    fn changed_tags(
        conn: &mut Conn,
        Logged { watch, key, values }: &Logged,
        (from, to): (&Cursor, &Cursor),
    ) -> Result<Option<Vec<u64>>> {
        let span = Position::parse(from).zip(Position::parse(to));
        let Some(sql) = span.and_then(|(from, to)| with_span(&from, &to, watch)) else {
            return Ok(None);
        };
        let unpack = |(array, first, count): (&str, usize, usize)| {
            format!(
                "SELECT {first} + (at - 1) * {count} / cardinality({array}), value \
                 FROM unnest(coalesce({array}, '{{NULL}}')) WITH ORDINALITY AS each(value, at)"
            )
        };
        let arrays = [("coalesce(key, keys)", 0, key.len()), ("indexed", key.len(), values.len())];
        let arrays = Vec::from_iter(arrays.into_iter().filter(|array| array.2 > 0).map(unpack));
        let sql = sql.text(&format!(
            "SELECT NULL::int8, NULL::text FROM {} UNION ALL (SELECT cells.* FROM w, LATERAL ({}) AS news, \
             LATERAL ({}) AS cells LIMIT {MOST_VALUES})",
            span_is_lost(),
            news("key, keys, indexed"),
            arrays.join(" UNION ALL "),
        ));
        let cells: Vec<(Option<i64>, Option<String>)> = sql.load(conn)?;
        let of_cell = |(column, value): &(Option<i64>, Option<String>)| {
            let column = key.iter().chain(values).nth((*column)?.try_into().ok()?)?;
            Some(tag(column, value.as_deref().unwrap_or_default().as_bytes()))
        };
        Ok((cells.len() < MOST_VALUES).then(|| cells.iter().map(of_cell).collect()).flatten())
    }
}
