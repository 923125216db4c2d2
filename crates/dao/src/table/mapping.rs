//! The derive's code for one model on one database, with the trait bounds left behind.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Outline, Result, Row, share_rows};
use diesel::query_builder::{QueryBuilder, QueryFragment};
use diesel::row::Row as SqlRow;

use crate::dialect::{Dialect, FromRow, Param};
use crate::sql::{Sql, scalar_at};

/// An index's position, and its columns' values: `None` for a NULL.
pub type IndexSearch<DB> = (usize, Vec<Option<Param<DB>>>);

/// A model that can be read from `DB`. The derive implements it wherever the field types allow.
pub trait ReadRow<DB: Dialect>: Row {
    /// Reads every column.
    fn read<'r>(row: &impl SqlRow<'r, DB>) -> Result<Self>;
    /// Reads the key's columns.
    fn read_key<'r>(row: &impl SqlRow<'r, DB>) -> Result<Self::Key>;
    /// Reads the columns of each index, which follow the key's.
    fn read_index_values<'r>(row: &impl SqlRow<'r, DB>) -> Result<Vec<Self::IndexValue>>;
    /// Binds a key's columns, unless no row can have it.
    fn bind_key(key: &Self::Key) -> Option<Vec<Param<DB>>>;
    /// Binds an index value's columns, unless no row can have it.
    fn bind_index(value: &Self::IndexValue) -> Option<IndexSearch<DB>>;
}

/// A model that can be written to `DB`.
pub trait WriteRow<DB: Dialect>: Row {
    /// Binds every column, with `None` for those that are never sent.
    fn bind_row(&self) -> Vec<Option<Param<DB>>>;
}

/// A model's [`Mapping`] for each database that it can be read from.
#[derive(Debug, Default)]
pub struct Mappings(Vec<Box<dyn Any>>);

pub(super) type Load<DB, T> = fn(&Sql<DB>, &mut <DB as Dialect>::Connection) -> Result<Vec<T>>;
type LoadInBulk<R, DB> = fn(&str, &mut <DB as Dialect>::Connection) -> Result<Vec<Arc<R>>>;
pub(crate) type BindRow<R, DB> = fn(&R) -> Vec<Option<Param<DB>>>;
type BindKey<R, DB> = fn(&<R as Row>::Key) -> Option<Vec<Param<DB>>>;

/// How to read and write `R` on `DB`.
pub struct Mapping<R: Row, DB: Dialect> {
    pub(crate) table: String,
    pub(crate) filter: Option<Param<DB>>,
    pub(crate) load_rows: Load<DB, Arc<R>>,
    pub(crate) load_in_bulk: LoadInBulk<R, DB>,
    pub(crate) load_written: Load<DB, Written<R>>,
    pub(crate) load_keys: Load<DB, KeyOnly<R>>,
    pub(crate) load_outlines: Load<DB, Outlined<R>>,
    pub(crate) bind_key: BindKey<R, DB>,
    pub(crate) bind_index: fn(&R::IndexValue) -> Option<IndexSearch<DB>>,
    pub(crate) bind_row: Option<BindRow<R, DB>>,
}

struct Whole<R>(R);
/// A row, and whether it passes the filter, which is the last column.
pub(crate) struct Written<R>(pub(crate) Arc<R>, pub(crate) bool);
pub(crate) struct KeyOnly<R: Row>(pub(crate) Result<R::Key>);
pub(crate) struct Outlined<R: Row>(pub(crate) Outline<R>);

impl<R: ReadRow<DB>, DB: Dialect> Mapping<R, DB> {
    pub(crate) fn new() -> Self {
        Self {
            table: String::new(),
            filter: None,
            load_rows: load_shared,
            load_in_bulk: load_in_bulk::<R, DB>,
            load_written: Sql::load,
            load_keys: Sql::load,
            load_outlines: Sql::load,
            bind_key: R::bind_key,
            bind_index: R::bind_index,
            bind_row: None,
        }
    }
}

fn load_shared<R: ReadRow<DB>, DB: Dialect>(
    sql: &Sql<DB>,
    conn: &mut DB::Connection,
) -> Result<Vec<Arc<R>>> {
    let shared = sql
        .rows::<Whole<R>>(conn)
        .and_then(|rows| share_rows(rows.map(|row| row.map(|row| row.0))));
    shared.inspect_err(|_| DB::recover(conn))
}

fn load_in_bulk<R: ReadRow<DB>, DB: Dialect>(
    statement: &str,
    conn: &mut DB::Connection,
) -> Result<Vec<Arc<R>>> {
    share_rows(DB::read_in_bulk::<Whole<R>>(conn, statement)?.map(|row| row.map(|row| row.0)))
}

impl Mappings {
    /// Adds a database, if the model's fields and filter all work on it.
    pub fn add<R: Row, DB: Dialect>(
        &mut self,
        table: impl QueryFragment<DB>,
        mapping: Option<Mapping<R, DB>>,
        bind_row: Option<BindRow<R, DB>>,
        filter: Option<Option<Param<DB>>>,
    ) {
        let mut name = DB::QueryBuilder::default();
        if let (Some(mapping), Some(filter), Ok(())) =
            (mapping, filter, table.to_sql(&mut name, &DB::default()))
        {
            self.0.push(Box::new(Mapping { table: name.finish(), filter, bind_row, ..mapping }));
        }
    }

    pub(crate) fn take<R: Row, DB: Dialect>(self, model: &str) -> Result<Mapping<R, DB>> {
        let found = self.0.into_iter().find_map(|mapping| mapping.downcast().ok());
        found.map(|mapping| *mapping).ok_or_else(|| {
            let message = format!(
                "Diesel cannot use {model} on {}: check the types of its fields, keys and filter",
                DB::NAME
            );
            Error::new(ErrorKind::Configuration, message)
        })
    }
}

impl<R: ReadRow<DB>, DB: Dialect> FromRow<DB> for Whole<R> {
    #[inline]
    fn from_row<'r>(row: &impl SqlRow<'r, DB>) -> Result<Self> {
        R::read(row).map(Self)
    }
}

impl<R: ReadRow<DB>, DB: Dialect> FromRow<DB> for Written<R> {
    fn from_row<'r>(row: &impl SqlRow<'r, DB>) -> Result<Self> {
        let passes: i64 = scalar_at(row, row.field_count().saturating_sub(1))?;
        Ok(Self(Arc::new(R::read(row)?), passes != 0))
    }
}

impl<R: ReadRow<DB>, DB: Dialect> FromRow<DB> for KeyOnly<R> {
    fn from_row<'r>(row: &impl SqlRow<'r, DB>) -> Result<Self> {
        Ok(Self(R::read_key(row)))
    }
}

impl<R: ReadRow<DB>, DB: Dialect> FromRow<DB> for Outlined<R> {
    fn from_row<'r>(row: &impl SqlRow<'r, DB>) -> Result<Self> {
        Ok(Self((R::read_key(row)?, R::read_index_values(row)?)))
    }
}

impl<R: Row, DB: Dialect> fmt::Debug for Mapping<R, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mapping").field("table", &self.table).finish_non_exhaustive()
    }
}
