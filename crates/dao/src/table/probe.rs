//! Lets the derive's output ask whether a concrete type meets a bound, without failing if it does not.
//!
//! An inherent item is chosen over a trait's item of the same name, but only where its bounds hold.
//! That is how one model serves whichever databases its field types allow, and how a read-only
//! model gets by without what writing needs, with no bound for the user to write.

use std::marker::PhantomData;

use daytank_model::row_codec::RowCodec;
use daytank_model::{HeapSize, Row, serialized_heap_size};
use diesel::query_builder::QueryFragment;
use serde::Serialize;

use super::field::ReadField;
use super::mapping::{BindRow, Mapping, ReadRow, WriteRow};
use crate::dialect::{Dialect, Param};

/// Asks about the model `R` on `DB`.
#[derive(Debug)]
pub struct ModelProbe<R, DB>(PhantomData<(R, DB)>);

/// Asks whether a `T` can be read from the column `C` on `DB`.
#[derive(Debug)]
pub struct FieldProbe<T, C, DB>(PhantomData<(T, C, DB)>);

/// Asks whether the model `R` can be encoded.
#[derive(Debug)]
pub struct CodecProbe<R>(PhantomData<R>);

/// A model whose fields can all be encoded. `M` is as in [`daytank_model::row_codec::Pack`].
pub trait PackRow<M>: Row {
    /// Its encoding.
    fn codec() -> RowCodec<Self>;
}

/// The answer for a model that cannot be encoded.
pub trait CodecFallback<R: Row> {
    /// It has no encoding.
    const CODEC: fn() -> Option<RowCodec<R>> = || None;
}

impl<R: Row> CodecFallback<R> for CodecProbe<R> {}

impl<R: PackRow<()>> CodecProbe<R> {
    /// Its encoding.
    pub const CODEC: fn() -> Option<RowCodec<R>> = || Some(<R as PackRow<()>>::codec());
}

/// Asks about a field's type.
#[derive(Debug)]
pub struct TypeProbe<T>(PhantomData<T>);

/// The answers for a type that is no `Option`, or has no [`HeapSize`].
pub trait TypeFallback<T> {
    /// It is no `Option`.
    const OPTIONAL: bool = false;
    /// So it is never `None`.
    const IS_NONE: fn(&T) -> bool = |_| false;
    /// A type without a destructor owns nothing.
    const HEAP_SIZE: Option<fn(&T) -> usize> =
        if std::mem::needs_drop::<T>() { None } else { Some(|_| 0) };
    /// It cannot be serialised.
    const SERIALIZED_SIZE: Option<fn(&T) -> usize> = None;
}

impl<T> TypeFallback<T> for TypeProbe<T> {}

impl<T> TypeProbe<Option<T>> {
    /// It is an `Option`.
    pub const OPTIONAL: bool = true;
    /// Whether a value is `None`.
    pub const IS_NONE: fn(&Option<T>) -> bool = Option::is_none;
}

impl<T: HeapSize> TypeProbe<T> {
    /// The type's own estimate.
    pub const HEAP_SIZE: Option<fn(&T) -> usize> = Some(T::heap_size);
}

impl<T: Serialize> TypeProbe<T> {
    /// The next best estimate.
    pub const SERIALIZED_SIZE: Option<fn(&T) -> usize> = Some(serialized_heap_size);
}

/// Asks whether a filter expression works on `DB`.
#[derive(Debug)]
pub struct FilterProbe<F, DB>(pub F, pub PhantomData<DB>);

/// The answers for a model that misses a bound.
pub trait ModelFallback<R: Row, DB: Dialect> {
    /// The model cannot be read.
    const MAPPING: fn() -> Option<Mapping<R, DB>> = || None;
    /// The model cannot be written.
    const BIND_ROW: Option<BindRow<R, DB>> = None;
}

/// The answers for a field or filter that misses a bound.
pub trait Fallback: Sized {
    /// It cannot be read.
    const READS: bool = false;

    /// It is no expression on this database.
    fn filter<DB>(self) -> Option<Option<Param<DB>>> {
        None
    }
}

impl<R: Row, DB: Dialect> ModelFallback<R, DB> for ModelProbe<R, DB> {}
impl<R, DB> Fallback for ModelProbe<R, DB> {}
impl<T, C, DB> Fallback for FieldProbe<T, C, DB> {}
impl<F, DB> Fallback for FilterProbe<F, DB> {}

impl<R: ReadRow<DB>, DB: Dialect> ModelProbe<R, DB> {
    /// The model can be read.
    pub const READS: bool = true;
    /// How to read it.
    pub const MAPPING: fn() -> Option<Mapping<R, DB>> = || Some(Mapping::new());
}

impl<R: WriteRow<DB>, DB: Dialect> ModelProbe<R, DB> {
    /// How to write it.
    pub const BIND_ROW: Option<BindRow<R, DB>> = Some(R::bind_row);
}

impl<T: ReadField<C, DB>, C, DB: Dialect> FieldProbe<T, C, DB> {
    /// The field can be read.
    pub const READS: bool = true;
}

impl<F: QueryFragment<DB> + Send + Sync + 'static, DB: Dialect> FilterProbe<F, DB> {
    /// The filter, ready to go in a statement.
    pub fn filter(self) -> Option<Option<Param<DB>>> {
        Some(Some(Param::new(self.0)))
    }
}

/// Stops the build unless `filter` is a condition on the columns of `table`.
pub fn condition_on<T, F>(_table: T, filter: F) -> F
where
    F: diesel::AppearsOnTable<T, SqlType: diesel::sql_types::BoolOrNullableBool>,
{
    filter
}
