//! A struct that stands for some of a model's columns.

use daytank_model::Result;
use diesel::row::Row;

use super::shape::Column;
use crate::dialect::{Dialect, Param};

/// The type of a `#[diesel(embed)]` field in a model of the table `T`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be embedded in a cached model of `{T}`",
    note = "add `#[derive(daytank::Embedded)]` to `{Self}`, whose `table_name` must be the model's"
)]
pub trait Embedded<T> {
    /// The SQL types of its fields.
    type SqlType;
    /// How many columns it has.
    const WIDTH: usize;

    /// Its columns, in the order in which they are read and bound.
    fn columns() -> Vec<Column>;
}

/// One that can be read from `DB`.
pub trait ReadEmbedded<DB: Dialect>: Sized {
    /// Reads the columns from `first` on.
    fn read<'r>(row: &impl Row<'r, DB>, first: usize) -> Result<Self>;
}

/// One that can be written to `DB`.
pub trait WriteEmbedded<DB: Dialect> {
    /// Binds every column, with `None` for those that are never sent.
    fn bind_row(&self) -> Vec<Option<Param<DB>>>;
}
