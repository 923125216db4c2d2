//! The statements that write a user's table.

use std::sync::Arc;

use daytank_model::{
    Error, ErrorKind, Result, Row, RowWrite, RowWriter, Selection, SourceTransaction, WriteOutcome,
};

use super::returning::Columns;
use super::shape::Role;
use super::source::TableSource;
use super::statements::{Statements, tuple};
use crate::connection::Transaction;
use crate::dialect::Dialect;
use crate::sql::{Param, Sql};

impl<R: Row, DB: Dialect> RowWriter<R> for TableSource<R, DB> {
    fn begin(&self) -> Result<Box<dyn SourceTransaction>> {
        Ok(Box::new(Transaction::begin(&self.link)?))
    }

    fn read(
        &self,
        transaction: &mut dyn SourceTransaction,
        selection: Selection<'_, R>,
        lock: bool,
    ) -> Result<Vec<Arc<R>>> {
        let Some(sql) = self.statements.rows(selection)? else { return Ok(Vec::new()) };
        let sql = if lock { sql.text(DB::FOR_UPDATE) } else { sql };
        let load = self.statements.mapping.load_rows;
        self.ours(transaction)?.run(move |conn| load(&sql, conn))
    }

    fn write(
        &self,
        transaction: &mut dyn SourceTransaction,
        write: RowWrite<'_, R>,
    ) -> Result<WriteOutcome<R>> {
        let transaction = self.ours(transaction)?;
        match write {
            RowWrite::Insert(row) => self.insert(transaction, row, false),
            RowWrite::Save(row) => self.save(transaction, row, self.identity(row)?),
            RowWrite::Upsert(row) => self.upsert(transaction, row),
            RowWrite::Remove(key) => self.remove(transaction, key, Vec::new()),
            RowWrite::RemoveUnchanged(row) => {
                self.remove(transaction, &row.key(), self.identity(row)?)
            }
        }
    }
}

impl<R: Row, DB: Dialect> TableSource<R, DB> {
    fn ours<'t>(&self, any: &'t mut dyn SourceTransaction) -> Result<&'t mut Transaction<DB>> {
        let ours = Transaction::from_any(any).ok().filter(|found| found.is_on(&self.link));
        ours.ok_or_else(|| {
            let table = &self.statements.table.identity;
            Error::new(ErrorKind::InvalidArgument, format!("{table} is of another Daytank handle"))
        })
    }

    fn insert(
        &self,
        tx: &mut Transaction<DB>,
        row: &R,
        may_clash: bool,
    ) -> Result<WriteOutcome<R>> {
        let version = self.version_floor(tx)?.max(row.version());
        let (mut names, mut values) = (Vec::new(), Vec::new());
        for (at, value) in self.values(row)? {
            values.push(match (self.statements.shape.columns[at].role, version) {
                (Role::Default | Role::Generated, _) => continue,
                (Role::Version, Some(version)) => version.into(),
                _ => value,
            });
            names.push(self.statements.names[at].as_str());
        }
        let sql = Sql::new(format!("INSERT INTO {} ", self.statements.mapping.table));
        let outcome = if values.is_empty() {
            self.run_insert(tx, sql.text(DB::SYNTAX.default_values), false)?
        } else {
            let sql = tuple(sql.text(&format!("({}) VALUES ", names.join(", "))), values);
            self.run_insert(tx, sql, may_clash)?
        };
        // The insert may have waited for another transaction's removal of this very key.
        if let (WriteOutcome::Stored(stored), false) = (&outcome, DB::EMBEDDED)
            && let floor @ Some(first) = self.version_floor(tx)?
            && floor > version
            && let Some(name) = self.version_column()
        {
            let sql = self.update().text(&format!("{name} = ")).bind(first);
            return self.run_update(tx, sql, &stored.key(), &Vec::new());
        }
        Ok(outcome)
    }

    fn save(
        &self,
        tx: &mut Transaction<DB>,
        row: &R,
        expected: Columns<DB>,
    ) -> Result<WriteOutcome<R>> {
        let (shape, names) = (&self.statements.shape, &self.statements.names);
        let changeable = self.values(row)?.filter(|&(at, _)| {
            matches!(shape.columns[at].role, Role::Plain | Role::Default)
                && !shape.key.contains(&at)
                && !self.statements.facts[at].primary
        });
        let changeable: Vec<_> = changeable.collect();
        let last = match (self.version_column(), changeable.is_empty()) {
            (Some(version), true) => format!("{version} = {version} + 1"),
            (Some(version), false) => format!(", {version} = {version} + 1"),
            (None, true) => format!("{0} = {0}", names[shape.key[0]]),
            (None, false) => String::new(),
        };
        let assign = |sql: Sql<DB>, (at, value): (usize, Param<DB>)| {
            let name = &names[at];
            sql.text(name).text(" = ").bind(value)
        };
        let sql = self.update().list(", ", changeable, assign).text(&last);
        let outcome = self.run_update(tx, sql, &row.key(), &expected)?;
        if let WriteOutcome::Filtered(left) = &outcome {
            self.retire(tx, left)?;
        }
        Ok(outcome)
    }

    fn upsert(&self, tx: &mut Transaction<DB>, row: &R) -> Result<WriteOutcome<R>> {
        // The second pass is for a row that another transaction inserted during the first. If the
        // clash was with some other row, its plain insert gets the database's own error.
        for may_clash in [true, false] {
            let key = [row.key()];
            if !self.read(tx, Selection::Keys(&key), true)?.is_empty() {
                // The caller need not know a generated primary key.
                return self.save(tx, row, self.version_of(row).collect());
            }
            match self.insert(tx, row, may_clash)? {
                WriteOutcome::NoMatch => {}
                outcome => return Ok(outcome),
            }
        }
        Ok(WriteOutcome::NoMatch)
    }

    fn remove(
        &self,
        tx: &mut Transaction<DB>,
        key: &R::Key,
        expected: Columns<DB>,
    ) -> Result<WriteOutcome<R>> {
        let sql = Sql::new(format!("DELETE FROM {}", self.statements.mapping.table));
        match self.run_on_key(tx, sql, key, &expected)? {
            WriteOutcome::Stored(row) | WriteOutcome::Filtered(row) => {
                self.retire(tx, &row).map(|()| WriteOutcome::Removed)
            }
            outcome => Ok(outcome),
        }
    }

    fn update(&self) -> Sql<DB> {
        Sql::new(format!("UPDATE {} SET ", self.statements.mapping.table))
    }

    /// The row's bound values, each with its column's position.
    fn values(&self, row: &R) -> Result<impl Iterator<Item = (usize, Param<DB>)>> {
        let bind = self.statements.mapping.bind_row.ok_or_else(|| {
            let model = self.statements.shape.model;
            let message = format!(
                "{model} is read-only on {}: writing needs Clone and ToSql on every field",
                DB::NAME
            );
            Error::new(ErrorKind::Configuration, message)
        })?;
        Ok(bind(row).into_iter().enumerate().filter_map(|(at, value)| Some((at, value?))))
    }

    /// What tells this row from a later one under its cache key: its version and its primary key.
    fn identity(&self, row: &R) -> Result<Columns<DB>> {
        let Statements { facts, shape, .. } = &self.statements;
        let mut primary = Vec::new();
        if (0..facts.len()).any(|at| facts[at].primary && !shape.key.contains(&at)) {
            primary.extend(self.values(row)?.filter(|(at, _)| facts[*at].primary));
        }
        Ok(self.version_of(row).chain(primary).collect())
    }

    fn version_of(&self, row: &R) -> impl Iterator<Item = (usize, Param<DB>)> {
        self.statements.shape.version().zip(row.version().map(Param::from)).into_iter()
    }

    fn version_column(&self) -> Option<&str> {
        self.statements.shape.version().map(|at| self.statements.names[at].as_str())
    }

    fn version_floor(&self, tx: &mut Transaction<DB>) -> Result<Option<i64>> {
        if self.version_column().is_none() {
            return Ok(None);
        }
        let versions = self.versions.clone();
        tx.run(move |conn| versions.floor::<DB>(conn))
    }

    fn retire(&self, tx: &mut Transaction<DB>, row: &R) -> Result<()> {
        let (Some(version), versions) = (row.version(), self.versions.clone()) else {
            return Ok(());
        };
        let aside = self.log.clone();
        tx.run(move |conn| versions.retire::<DB>(conn, &aside, version))
    }
}
