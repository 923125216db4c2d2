//! The statements that write a user's table.

use std::sync::Arc;

use daytank_model::{
    Error, ErrorKind, Result, Row, RowWrite, RowWriter, Selection, SourceTransaction, WriteOutcome,
};

use super::dialect::WriteDialect;
use super::floors::VersionFloor;
use super::returning::{Columns, Expected, Returning};
use super::shape::Role;
use super::statements::Statements;
use crate::connection::{Link, Transaction};
use crate::dialect::Param;
use crate::errors::statement_failed;
use crate::sql::Sql;

/// Writes one model's rows.
pub(super) struct TableWriter<R: Row, DB: WriteDialect> {
    statements: Arc<Statements<R, DB>>,
    link: Arc<Link<DB>>,
    aside: Arc<Link<DB>>,
    floor: VersionFloor,
}

impl<R: Row, DB: WriteDialect> RowWriter<R> for TableWriter<R, DB> {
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
        let sql = if lock { sql.text(DB::SYNTAX.for_update) } else { sql };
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
            RowWrite::Save(row) => self.save(transaction, row, &self.identity(row)?),
            RowWrite::Upsert(row) => self.upsert(transaction, row),
            RowWrite::Remove(key) => self.remove(transaction, key, &Expected::ANYTHING),
            RowWrite::RemoveUnchanged(row) => {
                self.remove(transaction, &row.key(), &self.identity(row)?)
            }
        }
    }

    fn edit(
        &self,
        transaction: &mut dyn SourceTransaction,
        before: &R,
        after: &R,
    ) -> Result<WriteOutcome<R>> {
        self.assign_changes(self.ours(transaction)?, before, after, &self.identity(before)?)
    }

    /// A field that the model leaves to the database is never sent, so it cannot be compared.
    fn can_compare(&self) -> bool {
        let Statements { shape, facts, .. } = &*self.statements;
        let is_sent = |at: usize| shape.columns[at].role != Role::Generated || facts[at].primary;
        (0..facts.len()).all(is_sent)
    }

    fn edit_if_unchanged(
        &self,
        transaction: &mut dyn SourceTransaction,
        before: &R,
        after: &R,
    ) -> Result<WriteOutcome<R>> {
        let Statements { shape, facts, .. } = &*self.statements;
        let mut values: Columns<DB> = self.values(before)?.collect();
        if values.len() < facts.len() {
            return Ok(WriteOutcome::NoMatch);
        }
        values.retain(|(at, _)| !shape.key.contains(at));
        self.assign_changes(self.ours(transaction)?, before, after, &Expected::Exactly(values))
    }
}

impl<R: Row, DB: WriteDialect> TableWriter<R, DB> {
    pub(super) fn new(
        statements: Arc<Statements<R, DB>>,
        link: &Arc<Link<DB>>,
        aside: &Arc<Link<DB>>,
    ) -> Self {
        let floor = VersionFloor::new(&statements.table.identity);
        Self { statements, link: link.clone(), aside: aside.clone(), floor }
    }

    fn run(&self) -> Returning<'_, R, DB> {
        Returning::new(&self.statements)
    }

    /// Who gives a column its value. The catalog overrules a model that does not say.
    fn role(&self, at: usize) -> Role {
        let generated = self.statements.facts[at].generated;
        if generated { Role::Generated } else { self.statements.shape.columns[at].role }
    }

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
        let mut values = Vec::new();
        for (at, value) in self.values(row)? {
            let value = match (self.role(at), version) {
                (Role::Default | Role::Generated, _) => continue,
                (Role::Version, Some(version)) => version.into(),
                _ => value,
            };
            values.push((self.statements.facts[at].name.clone(), value));
        }
        let outcome = self.run().run_insert(tx, values, may_clash)?;
        // The insert may have waited for another transaction's removal of this very key.
        if let (WriteOutcome::Stored(stored), false) = (&outcome, DB::EMBEDDED)
            && let floor @ Some(first) = self.version_floor(tx)?
            && floor > version
            && let Some(name) = self.version_column()
        {
            let sql = self.update().text(&format!("{name} = ")).bind(first);
            return self.run().run_update(tx, sql, &stored.key(), &Expected::ANYTHING);
        }
        Ok(outcome)
    }

    fn save(
        &self,
        tx: &mut Transaction<DB>,
        row: &R,
        expected: &Expected<DB>,
    ) -> Result<WriteOutcome<R>> {
        self.assign(tx, self.update(), &row.key(), self.changeable(row)?.collect(), expected)
    }

    /// Two values differ if the database would be sent other bytes for them.
    fn assign_changes(
        &self,
        tx: &mut Transaction<DB>,
        before: &R,
        after: &R,
        expected: &Expected<DB>,
    ) -> Result<WriteOutcome<R>> {
        let sent = |value: &Param<DB>| DB::sent_values(value.fragment()).map_err(statement_failed);
        let mut changed = Vec::new();
        for ((at, old), (_, new)) in self.changeable(before)?.zip(self.changeable(after)?) {
            changed.extend((sent(&old)? != sent(&new)?).then_some((at, new)));
        }
        // There is a statement for each set of columns, and a connection's cache has no bound.
        let sql = if changed.len() > 1 { self.update().unprepared() } else { self.update() };
        self.assign(tx, sql, &before.key(), changed, expected)
    }

    /// Finishes and runs an `UPDATE` that assigns these values and raises the version.
    fn assign(
        &self,
        tx: &mut Transaction<DB>,
        update: Sql<DB>,
        key: &R::Key,
        values: Columns<DB>,
        expected: &Expected<DB>,
    ) -> Result<WriteOutcome<R>> {
        let last = match (self.version_column(), values.is_empty()) {
            (Some(version), true) => format!("{version} = {version} + 1"),
            (Some(version), false) => format!(", {version} = {version} + 1"),
            (None, true) => return self.run().run_select(tx, key, expected),
            (None, false) => String::new(),
        };
        let assign = |sql: Sql<DB>, (at, value): (usize, Param<DB>)| {
            sql.text(&self.statements.names[at]).text(" = ").bind(value)
        };
        let sql = update.list(", ", values, assign).text(&last);
        let outcome = self.run().run_update(tx, sql, key, expected)?;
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
                return self.save(tx, row, &Expected::Equal(self.version_of(row).collect()));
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
        expected: &Expected<DB>,
    ) -> Result<WriteOutcome<R>> {
        match self.run().run_delete(tx, key, expected)? {
            WriteOutcome::Stored(row) | WriteOutcome::Filtered(row) => {
                self.retire(tx, &row).map(|()| WriteOutcome::Removed)
            }
            outcome => Ok(outcome),
        }
    }

    fn update(&self) -> Sql<DB> {
        Sql::new(format!("UPDATE {} SET ", self.statements.table.target))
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

    /// Those of them that an `UPDATE` may assign.
    fn changeable(&self, row: &R) -> Result<impl Iterator<Item = (usize, Param<DB>)>> {
        let Statements { shape, facts, .. } = &*self.statements;
        Ok(self.values(row)?.filter(|&(at, _)| {
            matches!(self.role(at), Role::Plain | Role::Default)
                && !shape.key.contains(&at)
                && !facts[at].primary
        }))
    }

    /// What tells this row from a later one under its cache key: its version and its primary key.
    fn identity(&self, row: &R) -> Result<Expected<DB>> {
        let Statements { facts, shape, .. } = &*self.statements;
        let mut primary = Vec::new();
        if (0..facts.len()).any(|at| facts[at].primary && !shape.key.contains(&at)) {
            primary.extend(self.values(row)?.filter(|(at, _)| facts[*at].primary));
        }
        Ok(Expected::Equal(self.version_of(row).chain(primary).collect()))
    }

    fn version_of(&self, row: &R) -> impl Iterator<Item = (usize, Param<DB>)> {
        self.statements.shape.version().zip(row.version().map(Param::from)).into_iter()
    }

    fn version_column(&self) -> Option<&str> {
        let version = self.statements.shape.version().filter(|&at| self.role(at) == Role::Version);
        version.map(|at| self.statements.names[at].as_str())
    }

    fn version_floor(&self, tx: &mut Transaction<DB>) -> Result<Option<i64>> {
        if self.version_column().is_none() {
            return Ok(None);
        }
        let floor = self.floor.clone();
        tx.run(move |conn| floor.get::<DB>(conn))
    }

    fn retire(&self, tx: &mut Transaction<DB>, row: &R) -> Result<()> {
        let (Some(version), floor) = (row.version(), self.floor.clone()) else {
            return Ok(());
        };
        let aside = self.aside.clone();
        tx.run(move |conn| floor.retire::<DB>(conn, &aside, version))
    }
}
