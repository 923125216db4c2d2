//! The values in the log.

use daytank_model::{Cursor, Result};

use super::coverage::Inspector;
use super::definitions::BEFORE_VALUES;
use super::log::rows_between;
use super::{Conn, Family};
use crate::catalog::TableFacts;
use crate::change_log::{Logged, MOST_VALUES, Topic, ValueDialect};
use crate::value::tags_from_hex;

impl<DB: Family> ValueDialect for DB {
    /// A cursor vouches only for the triggers that it follows, so those are the ones.
    fn logged(conn: &mut Conn<DB>, table: &TableFacts) -> Result<Option<Logged>> {
        let (mut inspector, table) = (Inspector::default(), table.identity.clone());
        let any = Topic { table: table.clone(), key: Vec::new() };
        let coverage = inspector.coverage(conn, &any)?;
        let Some(watch) = coverage.watch(&any) else { return Ok(None) };
        let topic = Topic { table, key: coverage.key(&watch) };
        if topic.watch() != watch {
            return Ok(None);
        }
        let values = coverage.values(&watch);
        let is_exact = inspector.coverage(conn, &topic)?.is_exactly(&watch, &values);
        Ok(is_exact.then_some(Logged { watch, key: topic.key, values }))
    }

    fn changed_tags(
        conn: &mut Conn<DB>,
        Logged { watch, key, values }: &Logged,
        span: (&Cursor, &Cursor),
    ) -> Result<Option<Vec<u64>>> {
        let Some(sql) = rows_between::<DB>(watch, span, MOST_VALUES) else { return Ok(None) };
        let rows: Vec<(Option<String>,)> = sql.load(conn)?;
        let of_row = |(row,): &(Option<String>,)| {
            let row = row.as_deref()?;
            let (of_key, of_values) = row.split_once(BEFORE_VALUES).unwrap_or((row, ""));
            let mut tags = if key.is_empty() { Vec::new() } else { tags_from_hex(key, of_key)? };
            if !values.is_empty() {
                tags.extend(tags_from_hex(values, of_values.strip_prefix(',')?)?);
            }
            Some(tags)
        };
        let tags = rows.iter().map(of_row).collect::<Option<Vec<_>>>();
        Ok(tags.filter(|_| rows.len() < MOST_VALUES).map(|tags| tags.concat()))
    }
}
