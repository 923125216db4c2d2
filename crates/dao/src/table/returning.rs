//! Running a write so that it gives back the row as the database stored it.

use daytank_model::{Error, ErrorKind, Result, Row, SourceTransaction, WriteOutcome};

use super::dialect::{Assignments, WriteDialect};
use super::insert::{self, Insert};
use super::mapping::Written;
use super::statements::Statements;
use crate::connection::Transaction;
use crate::dialect::Param;
use crate::errors::schema_error;
use crate::sql::Sql;

/// Bound values, each with its column's position.
pub(super) type Columns<DB> = Vec<(usize, Param<DB>)>;

/// What a row must hold for a write to match it.
pub(super) enum Expected<DB> {
    /// Values that the database finds equal.
    Equal(Columns<DB>),
    /// The very same values.
    Exactly(Columns<DB>),
}

/// Runs one table's writes.
pub(super) struct Returning<'a, R: Row, DB: WriteDialect> {
    statements: &'a Statements<R, DB>,
}

impl<DB> Expected<DB> {
    pub(super) const ANYTHING: Self = Self::Equal(Vec::new());
}

impl<'a, R: Row, DB: WriteDialect> Returning<'a, R, DB> {
    pub(super) fn new(statements: &'a Statements<R, DB>) -> Self {
        Self { statements }
    }

    /// Runs an `INSERT`. With `may_clash`, a row that is in the way makes it no match.
    pub(super) fn run_insert(
        &self,
        tx: &mut Transaction<DB>,
        values: Assignments<DB>,
        may_clash: bool,
    ) -> Result<WriteOutcome<R>> {
        let Statements { shape, names, facts, table, key_is_unique, .. } = self.statements;
        let key: Vec<_> = shape.key.iter().map(|&at| &*names[at]).collect();
        let is_primary = *key_is_unique && shape.key.iter().all(|&at| facts[at].primary);
        let may_clash = may_clash && !values.is_empty();
        let clause = DB::unless_present(table, (&key, is_primary)).filter(|_| may_clash);
        let load = self.statements.mapping.load_written;
        if !table.has_returning {
            let key = shape.key.iter().map(|&at| facts[at].clone()).collect();
            let select = self.written(Sql::new("SELECT "));
            let insert = Insert { table: table.clone(), key, values, clause, select };
            return self.outcome(&tx.run(move |conn| insert.run_and_find(conn, load))?);
        }
        let sql = insert::statement(table, values);
        if !may_clash {
            return self.returning(tx, sql);
        }
        let Some(clause) = clause else {
            tx.savepoint()?;
            let outcome = self.returning(tx, sql);
            let released = tx.release(outcome.is_ok());
            return match outcome {
                Err(error) if error.kind() == ErrorKind::Constraint => {
                    released.map(|()| WriteOutcome::NoMatch)
                }
                outcome => outcome.and_then(|outcome| released.map(|()| outcome)),
            };
        };
        let sql = self.written(sql.text(&clause).text(" RETURNING "));
        let rows = tx.run(move |conn| DB::noting_clash(conn, |conn| load(&sql, conn)))?;
        self.outcome(&rows.unwrap_or_default())
    }

    /// Selects the row as an `UPDATE` that changes nothing would return it.
    pub(super) fn run_select(
        &self,
        tx: &mut Transaction<DB>,
        key: &R::Key,
        expected: &Expected<DB>,
    ) -> Result<WriteOutcome<R>> {
        let sql =
            self.written(Sql::new("SELECT ")).text(" FROM ").text(&self.statements.table.target);
        let Some(sql) = self.matching(sql, key, expected) else { return Ok(WriteOutcome::NoMatch) };
        let (sql, load) = (sql.text(DB::SYNTAX.for_update), self.statements.mapping.load_written);
        self.outcome(&tx.run(move |conn| load(&sql, conn))?)
    }

    /// Deletes the row with this key if it has the `expected` values, and gives it as it was.
    pub(super) fn run_delete(
        &self,
        tx: &mut Transaction<DB>,
        key: &R::Key,
        expected: &Expected<DB>,
    ) -> Result<WriteOutcome<R>> {
        let table = &self.statements.table;
        let sql = Sql::new(format!("DELETE FROM {}", table.target));
        if table.has_returning {
            return self.run_on_key(tx, sql, key, expected);
        }
        match (self.run_select(tx, key, expected)?, self.matching(sql, key, expected)) {
            (WriteOutcome::NoMatch, _) | (_, None) => Ok(WriteOutcome::NoMatch),
            (locked, Some(sql)) => match tx.run(move |conn| sql.execute(conn))? {
                0 => Ok(WriteOutcome::NoMatch),
                1 => Ok(locked),
                _ => Err(Error::duplicate_key(&table.name, key)),
            },
        }
    }

    fn run_on_key(
        &self,
        tx: &mut Transaction<DB>,
        sql: Sql<DB>,
        key: &R::Key,
        expected: &Expected<DB>,
    ) -> Result<WriteOutcome<R>> {
        self.matching(sql, key, expected)
            .map_or(Ok(WriteOutcome::NoMatch), |sql| self.returning(tx, sql))
    }

    /// Runs an `UPDATE` on the row with this key, if it has the `expected` values.
    pub(super) fn run_update(
        &self,
        tx: &mut Transaction<DB>,
        sql: Sql<DB>,
        key: &R::Key,
        expected: &Expected<DB>,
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
        expected: &Expected<DB>,
    ) -> Option<(Option<Sql<DB>>, Sql<DB>)> {
        let (statements, table) = (self.statements, &self.statements.table.target);
        let select = self.written(Sql::new("SELECT ")).text(&format!(" FROM {table} WHERE 1 = 1"));
        let primary = statements.table.columns.iter().filter(|column| column.primary);
        let primary: Vec<_> = primary.map(|column| DB::quote(&column.name)).collect();
        if statements.key_is_unique || statements.mapping.filter.is_none() || primary.is_empty() {
            return Some((None, statements.with_keys(select, std::slice::from_ref(key))?));
        }
        let notes: Vec<_> = (0..primary.len()).map(|at| format!("@daytank_key_{at}")).collect();
        let (primary, notes) = (primary.join(", "), notes.join(", "));
        let pin = Sql::new(format!("SELECT {primary} INTO {notes} FROM {table}"));
        let pin = self.matching(pin, key, expected)?.text(" LIMIT 1").text(DB::SYNTAX.for_update);
        Some((Some(pin), select.text(&format!(" AND ({primary}) = ({notes})"))))
    }

    /// Appends the `WHERE` clause for one row, or returns `None` if no row can match.
    fn matching(&self, sql: Sql<DB>, key: &R::Key, expected: &Expected<DB>) -> Option<Sql<DB>> {
        let statements = self.statements;
        let sql = statements.with_keys(statements.filtered(sql), std::slice::from_ref(key))?;
        Some(match expected {
            Expected::Equal(values) => values
                .iter()
                .fold(sql, |sql, (at, value)| statements.equals(sql, *at, Some(value.clone()))),
            Expected::Exactly(values) => values.iter().fold(sql, |sql, (at, value)| {
                let (column, kind) = (&statements.facts[*at], statements.shape.columns[*at].kind);
                DB::is_exactly(sql.text(" AND "), column, kind, value.clone())
            }),
        })
    }

    fn returning(&self, tx: &mut Transaction<DB>, sql: Sql<DB>) -> Result<WriteOutcome<R>> {
        let (sql, load) =
            (self.written(sql.text(" RETURNING ")), self.statements.mapping.load_written);
        self.outcome(&tx.run(move |conn| load(&sql, conn))?)
    }

    /// Appends the columns of a [`Written`].
    fn written(&self, sql: Sql<DB>) -> Sql<DB> {
        let sql = sql
            .reading(&self.statements.kinds)
            .text(&self.statements.all_columns)
            .text(", CAST(CASE WHEN ");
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
