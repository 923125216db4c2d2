//! Reading and binding one field of a model, through Diesel's own conversions.

use std::any::{Any, type_name};

use daytank_model::{Error, ErrorKind, Result};
use diesel::deserialize::{FromSql, Queryable};
use diesel::query_source::QueryRelationField as Column;
use diesel::row::{Field, Row};
use diesel::serialize::ToSql;
use diesel::sql_types::HasSqlType;

use crate::dialect::{Dialect, Param};

/// A type that the column `C` can be read into.
pub trait ReadField<C, DB: Dialect>: Sized {
    /// Reads the value at `position`.
    fn read<'r>(row: &impl Row<'r, DB>, position: usize) -> Result<Self>;
}

/// A type that can be sent as a value of the column `C`.
pub trait BindField<C, DB: Dialect> {
    /// The value, bound.
    fn bind(&self) -> Param<DB>;

    /// The value, bound for a lookup, or `None` if no row can have it.
    fn search(&self) -> Option<Param<DB>>;
}

impl<C, DB, T> ReadField<C, DB> for T
where
    C: Column<SqlType: 'static>,
    DB: Dialect,
    T: Queryable<C::SqlType, DB, Row: FromSql<C::SqlType, DB> + 'static>,
{
    #[inline]
    fn read<'r>(row: &impl Row<'r, DB>, position: usize) -> Result<Self> {
        let Some(field) = row.get(position) else { return Err(misfit::<C, T>("a value")) };
        match DB::read::<C::SqlType, T::Row>(&mut field.value()).and_then(T::build) {
            Ok(value) => Ok(value),
            Err(_) => Err(misfit::<C, T>(if field.is_null() { "NULL" } else { "a value" })),
        }
    }
}

impl<C, DB, T> BindField<C, DB> for T
where
    C: Column<SqlType: 'static>,
    DB: Dialect + HasSqlType<C::SqlType>,
    T: ToSql<C::SqlType, DB> + Clone + Send + Sync + 'static,
{
    fn bind(&self) -> Param<DB> {
        Param::bound::<C::SqlType, _>(self.clone())
    }

    fn search(&self) -> Option<Param<DB>> {
        let any: &dyn Any = self;
        let text = any.downcast_ref::<String>();
        let text = text.or_else(|| any.downcast_ref::<Option<String>>()?.as_ref());
        text.is_none_or(|text| DB::can_store(text)).then(|| BindField::<C, DB>::bind(self))
    }
}

/// A type that a version column can have.
#[diagnostic::on_unimplemented(message = "a version must be an `i32` or an `i64`, not `{Self}`")]
pub trait Version: Into<i64> {
    /// The version as the engine holds it.
    fn widen(self) -> i64 {
        self.into()
    }
}

impl Version for i32 {}
impl Version for i64 {}

/// Makes the model from its fields, as Diesel would.
#[inline]
pub fn build<R: Queryable<ST, DB>, ST, DB: Dialect>(fields: R::Row) -> Result<R> {
    R::build(fields).map_err(|_| {
        Error::new(ErrorKind::Schema, format!("a row cannot be made into a {}", type_name::<R>()))
    })
}

/// Refuses a NULL in a key, under which its row could never be found again.
#[inline]
pub fn key_part<C: Column, T>(value: T, is_null: fn(&T) -> bool) -> Result<T> {
    if is_null(&value) {
        let message = format!("the column {:?} holds NULL, and is in the key", C::NAME);
        return Err(Error::new(ErrorKind::Schema, message));
    }
    Ok(value)
}

/// A type that a key can be made of.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is in the key, so it needs `#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]`",
    label = "derive those that it lacks"
)]
pub trait KeyPart {
    /// Names the bound.
    const IS_KEY: () = ();
}

#[diagnostic::do_not_recommend]
impl<T: Clone + Ord + std::hash::Hash + std::fmt::Debug> KeyPart for T {}

/// Applies a field's `deserialize_as` conversion.
pub fn convert<C: Column, D: TryInto<T>, T>(value: D) -> Result<T> {
    value.try_into().map_err(|_| misfit::<C, T>("a value"))
}

/// Diesel's own message is left out, since it can quote the value.
#[cold]
fn misfit<C: Column, T>(what: &str) -> Error {
    let message = format!("the column {:?} holds {what} that is no {}", C::NAME, type_name::<T>());
    Error::new(ErrorKind::Schema, message)
}
