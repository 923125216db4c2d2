//! The values in the log.

use daytank_model::{Cursor, Result};
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;

use super::log::rows_between;
use super::schema::Schema;
use crate::catalog::TableFacts;
use crate::change_log::{Logged, MOST_VALUES, ValueDialect};
use crate::sql::Sql;
use crate::value::tags_from_hex;

impl ValueDialect for Sqlite {
    fn logged(conn: &mut Conn, table: &TableFacts) -> Result<Option<Logged>> {
        // Values are read in hex, which shows the database's own encoding.
        let encoding = Sql::<Self>::new("PRAGMA encoding").unprepared().first::<(String,)>(conn)?;
        if encoding.is_none_or(|(name,)| name != "UTF-8") {
            return Ok(None);
        }
        Ok(Schema::read(conn, table)?
            .logged(conn, table)?
            .into_iter()
            .max_by_key(Logged::column_count))
    }

    fn changed_tags(
        conn: &mut Conn,
        Logged { watch, key, values }: &Logged,
        span: (&Cursor, &Cursor),
    ) -> Result<Option<Vec<u64>>> {
        // A NULL in a key stands for every row.
        let part = |at| format!("CASE WHEN k{at} IS NOT NULL THEN hex(k{at}) END");
        let keys = Vec::from_iter((0..key.len()).map(part)).join(" || ',' || ");
        let mut tags = Vec::new();
        for (columns, watch, list) in
            [(key, watch.clone(), &*keys), (values, format!("{watch}_values"), "k0")]
        {
            if columns.is_empty() {
                continue;
            }
            let Some(sql) = rows_between(&watch, &[list], span, MOST_VALUES as i64) else {
                return Ok(None);
            };
            let rows: Vec<(Option<String>,)> = sql.load(conn)?;
            for (list,) in &rows {
                match list.as_ref().and_then(|list| tags_from_hex(columns, list)) {
                    Some(of_row) if rows.len() < MOST_VALUES => tags.extend(of_row),
                    _ => return Ok(None),
                }
            }
        }
        Ok(Some(tags))
    }
}
