//! An `INSERT`, and reading its row back where it cannot return it.

use daytank_model::Result;

use super::dialect::{Assignments, NewRow, WriteDialect};
use super::mapping::{Load, Written};
use super::statements::tuple;
use crate::catalog::{ColumnFacts, TableFacts};
use crate::dialect::Param;
use crate::errors::schema_error;
use crate::sql::Sql;

/// An insert of one row.
pub(super) struct Insert<DB> {
    pub(super) table: TableFacts,
    /// The columns of the cache key.
    pub(super) key: Vec<ColumnFacts>,
    pub(super) values: Assignments<DB>,
    /// From [`WriteDialect::unless_present`].
    pub(super) clause: Option<String>,
    /// Selects the columns of a [`Written`], from no table yet.
    pub(super) select: Sql<DB>,
}

pub(super) fn statement<DB: WriteDialect>(table: &TableFacts, values: Assignments<DB>) -> Sql<DB> {
    let sql = Sql::new(format!("INSERT INTO {} ", table.target));
    if values.is_empty() {
        return sql.text(DB::SYNTAX.default_values);
    }
    let (names, values): (Vec<_>, _) =
        values.into_iter().map(|(name, value)| (DB::quote(&name), value)).unzip();
    tuple(sql.text(&format!("({}) VALUES ", names.join(", "))), values)
}

impl<DB: WriteDialect> Insert<DB> {
    /// Gives the new row, or none after a clash. The caller undoes the insert if this fails.
    pub(super) fn run_and_find<R>(
        self,
        conn: &mut DB::Connection,
        load: Load<DB, Written<R>>,
    ) -> Result<Vec<Written<R>>> {
        let Self { table, key, mut values, clause, select } = self;
        let lost = || {
            schema_error(format!(
                "a row that is inserted into {} cannot be read back, since {} has no RETURNING and a \
                 trigger or an expression sets its key: send the key, or use AUTO_INCREMENT or a \
                 DEFAULT that is in ASCII and names no column",
                table.identity,
                DB::NAME
            ))
        };
        let NewRow { condition, may_exist } =
            DB::foresee(conn, &table, &key, &mut values)?.ok_or_else(lost)?;
        let find =
            Param::new(select.text(&format!(" FROM {} WHERE ", table.target)).bind(condition));
        let found = || Sql::new("").bind(find.clone());

        // If a trigger changed the key, a row that was there before must not pass for the new one.
        // Such a row is locked so that it stays. Locking where there is none could lock a gap.
        let mut before = 0;
        if may_exist && !load(&found(), conn)?.is_empty() {
            before = load(&found().text(DB::SYNTAX.for_update), conn)?.len();
        }
        let insert = statement(&table, values).text(clause.as_deref().unwrap_or_default());
        if clause.is_none() {
            insert.execute(conn)?;
        } else if DB::noting_clash(conn, |conn| insert.execute(conn))?.is_none() {
            return Ok(Vec::new());
        }
        let mut rows = load(&found(), conn)?;
        if rows.len() <= before {
            return Err(lost());
        }
        // With no primary key, rows that fail the filter can share the new one's cache key.
        rows.sort_by_key(|Written(_, passes)| !passes);
        rows.truncate(rows.iter().filter(|Written(_, passes)| *passes).count().max(1));
        Ok(rows)
    }
}
