//! The statements that read a user's table.

use daytank_model::{Comparison, Error, ErrorKind, KeyRange, Result, Row, Selection};

use super::mapping::Mapping;
use super::shape::Shape;
use crate::catalog::{ColumnFacts, TableFacts};
use crate::dialect::{Dialect, Kind, Param};
use crate::sql::{Sql, UserColumns};

/// A model joined with what the catalog says of its table.
pub(super) struct Statements<R: Row, DB: Dialect> {
    pub(super) mapping: Mapping<R, DB>,
    pub(super) shape: Shape,
    pub(super) table: TableFacts,
    /// The facts of each of the model's columns.
    pub(super) facts: Vec<ColumnFacts>,
    /// The quoted name of each of the model's columns.
    pub(super) names: Vec<String>,
    pub(super) all_columns: String,
    /// The name and kind of each of the model's columns.
    pub(super) kinds: UserColumns,
    key_columns: String,
    /// Whether the primary key keeps two rows from having one cache key.
    pub(super) key_is_unique: bool,
    pub(super) key_comparison: Comparison,
    /// The positions of the indexes that the database does not compare as Rust does.
    inexact_indexes: Vec<usize>,
}

impl<R: Row, DB: Dialect> Statements<R, DB> {
    pub(super) fn new(
        mapping: Mapping<R, DB>,
        shape: Shape,
        table: TableFacts,
        facts: Vec<ColumnFacts>,
        comparisons: &[Comparison],
    ) -> Self {
        let worst = |columns: &[usize]| {
            columns.iter().map(|&at| comparisons[at]).max().unwrap_or(Comparison::Exact)
        };
        let is_inexact = |&index: &usize| worst(shape.indexes[index]) != Comparison::Exact;
        let names: Vec<_> = shape.columns.iter().map(|column| DB::quote(column.name)).collect();
        let primary_in_key = shape.key.iter().filter(|&&at| facts[at].primary).count();
        let primary = table.columns.iter().filter(|column| column.primary).count();
        Self {
            all_columns: names.join(", "),
            kinds: shape.columns.iter().map(|column| (column.name, column.kind)).collect(),
            key_columns: joined(&names, shape.key.iter().copied(), ", "),
            key_is_unique: primary > 0 && primary == primary_in_key,
            key_comparison: worst(shape.key),
            inexact_indexes: (0..shape.indexes.len()).filter(is_inexact).collect(),
            mapping,
            shape,
            table,
            facts,
            names,
        }
    }

    /// Describes the model's columns and filter.
    pub(super) fn fingerprint(&self) -> String {
        let Self { shape, table, .. } = self;
        let columns: Vec<_> = shape.columns.iter().map(|at| (at.name, at.sql_type)).collect();
        let filter = self.filter(Sql::new(""));
        let filter = diesel::debug_query::<DB, _>(&filter);
        format!("{} {columns:?} {:?} {:?} {filter}", table.identity, shape.key, shape.indexes)
    }

    /// Whether the database compares this value's index, or every index, as Rust does.
    pub(super) fn indexes_exactly(&self, value: Option<&R::IndexValue>) -> bool {
        let is_exact = |(index, _): (usize, _)| !self.inexact_indexes.contains(&index);
        self.inexact_indexes.is_empty()
            || value.is_some_and(|value| (self.mapping.bind_index)(value).is_none_or(is_exact))
    }

    /// Selects whole rows. `None` means that no row can match.
    pub(super) fn rows(&self, selection: Selection<'_, R>) -> Result<Option<Sql<DB>>> {
        let sql = self.select(&self.all_columns).reading(&self.kinds);
        Ok(match selection {
            Selection::Keys(keys) => self.with_keys(sql, keys),
            Selection::Index(value) if self.key_is_unique || !self.indexes_exactly(Some(value)) => {
                self.with_index_value(sql, value)
            }
            // A second row under one of these keys has to show, whatever its own index value.
            Selection::Index(value) => {
                let sql = sql.text(&format!(" AND ({}) IN (", self.key_columns));
                let inner = self.select_into(sql, &self.key_columns);
                self.with_index_value(inner, value).map(|sql| sql.text(")"))
            }
            Selection::Range(range) => Some(self.in_range(sql, range)?),
        })
    }

    /// Selects the keys of the rows with an index value. `None` means that no row can match.
    pub(super) fn keys_by(&self, value: &R::IndexValue) -> Option<Sql<DB>> {
        self.with_index_value(self.select(&self.key_columns), value)
    }

    pub(super) fn outlines(&self, range: &KeyRange<R::Key>) -> Result<Sql<DB>> {
        let kinds = self.shape.compared().map(|at| self.kinds[at]).collect();
        let sql = self.select(&joined(&self.names, self.shape.compared(), ", "));
        self.in_range(sql.reading(&kinds), range)
    }

    /// Selects the last of the `rows` keys that follow `after`, or nothing if there are fewer.
    pub(super) fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Sql<DB>> {
        let keys = &self.key_columns;
        let has_max = matches!(self.shape.key, &[only] if matches!(
            self.shape.columns[only].kind,
            Kind::SmallInt | Kind::Integer | Kind::BigInt | Kind::Text
        ));
        let head = if has_max {
            format!("SELECT max({keys}) FROM (")
        } else {
            format!("SELECT {keys} FROM (SELECT {keys}, count(*) OVER () AS daytank_rows FROM (")
        };
        let mut sql = self.select_into(Sql::new(head), keys);
        if let Some(after) = after {
            sql = self.compare_key(sql.text(" AND "), ">", after)?;
        }
        let sql = sql.text(&format!(" ORDER BY {keys} LIMIT {rows}) AS ahead "));
        Ok(sql.text(&if has_max {
            format!("HAVING count(*) = {rows}")
        } else {
            let descending = joined(&self.names, self.shape.key.iter().copied(), " DESC, ");
            format!(") AS counted WHERE daytank_rows = {rows} ORDER BY {descending} DESC LIMIT 1")
        }))
    }

    /// The key's column, if it is one integer that no two rows share and no filter applies.
    fn counted_key(&self) -> Option<&str> {
        let &[only] = self.shape.key else { return None };
        let is_integer = matches!(self.shape.columns[only].kind, Kind::Integer | Kind::BigInt);
        (is_integer && self.key_is_unique && self.mapping.filter.is_none())
            .then(|| &*self.names[only])
    }

    /// Selects 1 if the keys are integers with few gaps among them, given about how many there are.
    pub(super) fn density(&self, rows: i64) -> Option<Sql<DB>> {
        let (key, table) = (self.counted_key()?, &self.table.target);
        let sql = format!(
            "SELECT CAST(1 AS {}) FROM {table} HAVING max({key}) * 0.75 - min({key}) * 0.75 < ",
            DB::SYNTAX.bigint
        );
        Some(Sql::new(sql).bind(rows))
    }

    /// Like [`Statements::split`], by arithmetic on dense keys in place of a scan of them.
    pub(super) fn split_dense(&self, after: &R::Key, rows: usize) -> Result<Sql<DB>> {
        let (key, table) = (&self.key_columns, &self.table.target);
        let sql = Sql::new(format!(
            "SELECT {key} FROM {table} WHERE {key} < (SELECT max({key}) FROM {table}) \
             AND {key} < (SELECT least(min({key}), {}) + {rows} FROM {table} WHERE ",
            i64::MAX - rows as i64,
        ));
        let sql = self.compare_key(sql, ">", after)?.text(") AND ");
        // With `max` and `HAVING`, MySQL 8.0 would give a NULL for a range that is empty.
        Ok(self.compare_key(sql, ">", after)?.text(&format!(" ORDER BY {key} DESC LIMIT 1")))
    }

    /// Appends a `WHERE` clause with the row filter, for further `AND`s to follow.
    pub(super) fn filtered(&self, sql: Sql<DB>) -> Sql<DB> {
        self.filter(sql.text(" WHERE "))
    }

    pub(super) fn filter(&self, sql: Sql<DB>) -> Sql<DB> {
        match &self.mapping.filter {
            Some(filter) => sql.text("(").bind(filter.clone()).text(")"),
            None => sql.text("1 = 1"),
        }
    }

    pub(super) fn with_keys(&self, sql: Sql<DB>, keys: &[R::Key]) -> Option<Sql<DB>> {
        let mut keys: Vec<_> = keys.iter().filter_map(self.mapping.bind_key).collect();
        if keys.len() <= 1 {
            let parts = self.shape.key.iter().zip(keys.pop()?);
            return Some(parts.fold(sql, |sql, (&at, part)| self.equals(sql, at, Some(part))));
        }
        let (open, close) = if self.shape.key.len() > 1 && DB::SYNTAX.lists_tuples_in_subquery {
            ("SELECT * FROM (VALUES ", ") AS wanted)")
        } else {
            ("", ")")
        };
        let sql = sql.text(&format!(" AND ({}) IN ({open}", self.key_columns));
        Some(
            sql.list(", ", keys, |sql, key| tuple(sql, self.key_operands(key)))
                .text(close)
                .unprepared(),
        )
    }

    fn operand(&self, column: usize, value: Param<DB>) -> Param<DB> {
        DB::operand(&self.facts[column].type_name, value)
    }

    fn key_operands(&self, parts: Vec<Param<DB>>) -> Vec<Param<DB>> {
        self.shape.key.iter().zip(parts).map(|(&at, part)| self.operand(at, part)).collect()
    }

    fn select(&self, columns: &str) -> Sql<DB> {
        self.select_into(Sql::new(""), columns)
    }

    fn select_into(&self, sql: Sql<DB>, columns: &str) -> Sql<DB> {
        self.filtered(sql.text(&format!("SELECT {columns} FROM {}", self.table.target)))
    }

    fn with_index_value(&self, sql: Sql<DB>, value: &R::IndexValue) -> Option<Sql<DB>> {
        let (index, parts) = (self.mapping.bind_index)(value)?;
        let parts = self.shape.indexes.get(index)?.iter().zip(parts);
        Some(parts.fold(sql, |sql, (&at, part)| self.equals(sql, at, part)))
    }

    pub(super) fn equals(&self, sql: Sql<DB>, column: usize, value: Option<Param<DB>>) -> Sql<DB> {
        let name = &self.names[column];
        match value.map(|value| self.operand(column, value)) {
            None => sql.text(&format!(" AND {name} IS NULL")),
            Some(value) if self.shape.columns[column].hides_null => {
                sql.text(&format!(" AND {name} {} ", DB::SYNTAX.null_safe_equals)).bind(value)
            }
            // Diesel reads any integer but zero as true.
            Some(value)
                if DB::SYNTAX.integer_booleans && self.shape.columns[column].kind == Kind::Bool =>
            {
                sql.text(&format!(" AND (CAST({name} AS {}) <> 0) = ", DB::SYNTAX.bigint))
                    .bind(value)
            }
            Some(value) => sql.text(&format!(" AND {name} = ")).bind(value),
        }
    }

    fn in_range(&self, mut sql: Sql<DB>, range: &KeyRange<R::Key>) -> Result<Sql<DB>> {
        if let Some(after) = &range.after {
            sql = self.compare_key(sql.text(" AND "), ">", after)?;
        }
        if let Some(through) = &range.through {
            sql = self.compare_key(sql.text(" AND ("), "<=", through)?;
            // A row with a NULL in its key is in no range. The first takes it, so that it is
            // reported instead of left out.
            for &at in self.shape.key {
                if range.after.is_none() && self.facts[at].nullable {
                    sql = sql.text(&format!(" OR {} IS NULL", self.names[at]));
                }
            }
            sql = sql.text(")");
        }
        Ok(sql)
    }

    fn compare_key(&self, sql: Sql<DB>, operator: &str, key: &R::Key) -> Result<Sql<DB>> {
        let parts = (self.mapping.bind_key)(key).ok_or_else(|| {
            Error::new(ErrorKind::InvalidArgument, format!("the key {key:?} cannot end a range"))
        })?;
        let parts = self.key_operands(parts);
        if DB::SYNTAX.searches_tuples {
            return Ok(tuple(sql.text(&format!("({}) {operator} ", self.key_columns)), parts));
        }
        // Spelt out, `(a, b) <= (1, 2)` is `(a < 1 OR a = 1 AND (b <= 2))`.
        let (count, strict) = (parts.len(), &operator[..1]);
        let parts = self.shape.key.iter().zip(parts).enumerate();
        let sql = parts.fold(sql, |sql, (position, (&at, part))| {
            let name = &self.names[at];
            if position + 1 == count {
                return sql.text(&format!("({name} {operator} ")).bind(part);
            }
            let sql = sql.text(&format!("({name} {strict} ")).bind(part.clone());
            sql.text(&format!(" OR {name} = ")).bind(part).text(" AND ")
        });
        Ok(sql.text(&")".repeat(count)))
    }
}

pub(super) fn tuple<DB: Dialect>(sql: Sql<DB>, parts: Vec<Param<DB>>) -> Sql<DB> {
    sql.text("(").list(", ", parts, Sql::bind).text(")")
}

fn joined(names: &[String], positions: impl Iterator<Item = usize>, separator: &str) -> String {
    positions.map(|at| names[at].as_str()).collect::<Vec<_>>().join(separator)
}
