//! Running a write so that it gives back the row as the database stored it.

use daytank_model::{Error, Result, Row, WriteOutcome};

use super::mapping::Written;
use super::source::TableSource;
use crate::connection::Transaction;
use crate::dialect::Dialect;
use crate::errors::schema_error;
use crate::sql::{Param, Sql};

/// Bound values, each with its column's position.
pub(super) type Columns<DB> = Vec<(usize, Param<DB>)>;

impl<R: Row, DB: Dialect> TableSource<R, DB> {
    /// Runs an `INSERT`. With `may_clash`, a row that is in the way makes it no match.
    pub(super) fn run_insert(
        &self,
        tx: &mut Transaction<DB>,
        sql: Sql<DB>,
        may_clash: bool,
    ) -> Result<WriteOutcome<R>> {
        if !may_clash {
            return self.returning(tx, sql);
        }
        let key = &self.statements.names[self.statements.shape.key[0]];
        let sql = self.written(sql.text(&DB::unless_present(key)).text(" RETURNING "));
        let load = self.statements.mapping.load_written;
        self.outcome(&tx.run(move |conn| DB::noting_clash(conn, |conn| load(&sql, conn)))?)
    }

    /// Runs a `DELETE`, or an `UPDATE` where that can return rows, on the row with this key if it
    /// has the `expected` values.
    pub(super) fn run_on_key(
        &self,
        tx: &mut Transaction<DB>,
        sql: Sql<DB>,
        key: &R::Key,
        expected: &Columns<DB>,
    ) -> Result<WriteOutcome<R>> {
        self.matching(sql, key, expected)
            .map_or(Ok(WriteOutcome::NoMatch), |sql| self.returning(tx, sql))
    }

    /// The same for any `UPDATE`.
    pub(super) fn run_update(
        &self,
        tx: &mut Transaction<DB>,
        sql: Sql<DB>,
        key: &R::Key,
        expected: &Columns<DB>,
    ) -> Result<WriteOutcome<R>> {
        if DB::SYNTAX.update_returns {
            return self.run_on_key(tx, sql, key, expected);
        }
        let (Some(update), Some((pin, select))) =
            (self.matching(sql, key, expected), self.read_back(key, expected))
        else {
            return Ok(WriteOutcome::NoMatch);
        };
        let load = self.statements.mapping.load_written;
        // Diesel has the server count the rows that were found, whether or not they changed.
        let (found, rows) = tx.run(move |conn| {
            // The notes would otherwise be those of an earlier write.
            if pin.map(|pin| pin.execute(conn)).transpose()? == Some(0) {
                return Ok((0, Vec::new()));
            }
            let found = update.execute(conn)?;
            Ok((found, if found == 1 { load(&select, conn)? } else { Vec::new() }))
        })?;
        match (found, rows.len()) {
            (0, _) | (1, 1..) => self.outcome(&rows),
            (1, _) => Err(schema_error(format!(
                "a trigger on {} changed the key of the row being written",
                self.statements.table.identity
            ))),
            _ => Err(Error::duplicate_key(&self.statements.table.name, key)),
        }
    }

    /// Selects an updated row, which may no longer pass the filter. Rows that do not pass can share
    /// its key, so there a statement to run before the update notes its primary key.
    fn read_back(
        &self,
        key: &R::Key,
        expected: &Columns<DB>,
    ) -> Option<(Option<Sql<DB>>, Sql<DB>)> {
        let (statements, table) = (&self.statements, &self.statements.mapping.table);
        let select = self.written(Sql::new("SELECT ")).text(&format!(" FROM {table} WHERE 1 = 1"));
        let primary = statements.table.columns.iter().filter(|column| column.primary);
        let primary: Vec<_> = primary.map(|column| DB::quote(&column.name)).collect();
        if statements.key_is_unique || statements.mapping.filter.is_none() || primary.is_empty() {
            return Some((None, statements.with_keys(select, std::slice::from_ref(key))?));
        }
        let notes: Vec<_> = (0..primary.len()).map(|at| format!("@daytank_key_{at}")).collect();
        let (primary, notes) = (primary.join(", "), notes.join(", "));
        let pin = Sql::new(format!("SELECT {primary} INTO {notes} FROM {table}"));
        let pin = self.matching(pin, key, expected)?.text(" LIMIT 1").text(DB::FOR_UPDATE);
        Some((Some(pin), select.text(&format!(" AND ({primary}) = ({notes})"))))
    }

    /// Appends the `WHERE` clause for one row, or returns `None` if no row can match.
    fn matching(&self, sql: Sql<DB>, key: &R::Key, expected: &Columns<DB>) -> Option<Sql<DB>> {
        let statements = &self.statements;
        let sql = statements.with_keys(statements.filtered(sql), std::slice::from_ref(key))?;
        Some(
            expected
                .iter()
                .fold(sql, |sql, (at, value)| statements.equals(sql, *at, Some(value.clone()))),
        )
    }

    fn returning(&self, tx: &mut Transaction<DB>, sql: Sql<DB>) -> Result<WriteOutcome<R>> {
        let (sql, load) =
            (self.written(sql.text(" RETURNING ")), self.statements.mapping.load_written);
        self.outcome(&tx.run(move |conn| load(&sql, conn))?)
    }

    /// Appends the columns of a [`Written`].
    fn written(&self, sql: Sql<DB>) -> Sql<DB> {
        let sql = sql.text(&self.statements.all_columns).text(", CAST(CASE WHEN ");
        self.statements.filter(sql).text(&format!(" THEN 1 ELSE 0 END AS {})", DB::SYNTAX.bigint))
    }

    fn outcome(&self, rows: &[Written<R>]) -> Result<WriteOutcome<R>> {
        match rows {
            [] => Ok(WriteOutcome::NoMatch),
            [Written(row, true)] => Ok(WriteOutcome::Stored(row.clone())),
            [Written(row, false)] => Ok(WriteOutcome::Filtered(row.clone())),
            [Written(row, _), ..] => {
                Err(Error::duplicate_key(&self.statements.table.name, &row.key()))
            }
        }
    }
}
