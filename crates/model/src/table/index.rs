use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Row;

/// A secondary index of `R` over columns with the types in the tuple `V`.
///
/// The derive makes one constant for each, such as `Position::BY_ACCOUNT`.
pub struct Index<R: Row, V> {
    name: &'static str,
    wrap: fn(V) -> R::IndexValue,
}

/// What can be looked up in an index over the column types `V`: one value, or a tuple of them.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be looked up in an index over `{V}`",
    note = "pass one value for each column of the index, as a tuple if there are several"
)]
pub trait Lookup<V> {
    /// The owned column values.
    fn into_columns(self) -> V;
}

/// What can stand for one index column of type `T`: a `T`, a `&T`, a `&str` for text, or the inner
/// value for a nullable column.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a value for a column of type `{T}`")]
pub trait IndexPart<T> {
    /// The owned column value.
    fn into_column(self) -> T;
}

/// Chains the value types of a row's indexes into one [`Row::IndexValue`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[doc(hidden)]
pub enum Either<A, B> {
    /// A value of the first index.
    First(A),
    /// A value of a later one.
    Later(B),
}

/// Ends a chain of [`Either`], and is the [`Row::IndexValue`] of a row without indexes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[doc(hidden)]
pub enum NoIndex {}

impl<R: Row, V> Index<R, V> {
    /// An index whose column values `wrap` turns into the row's index value.
    pub const fn new(name: &'static str, wrap: fn(V) -> R::IndexValue) -> Self {
        Self { name, wrap }
    }

    /// The index's name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The index value that stands for these column values.
    pub fn value(&self, columns: impl Lookup<V>) -> R::IndexValue {
        self.value_of(columns.into_columns())
    }

    #[doc(hidden)]
    pub fn value_of(&self, columns: V) -> R::IndexValue {
        (self.wrap)(columns)
    }
}

impl<R: Row, V> Clone for Index<R, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R: Row, V> Copy for Index<R, V> {}

impl<R: Row, V> fmt::Debug for Index<R, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Index").field(&self.name).finish()
    }
}

impl<T, Q: IndexPart<T>> Lookup<(T,)> for Q {
    fn into_columns(self) -> (T,) {
        (self.into_column(),)
    }
}

macro_rules! tuple_lookups {
    ($(($($column:ident $part:ident $position:tt),+))+) => {$(
        impl<$($column, $part: IndexPart<$column>),+> Lookup<($($column,)+)> for ($($part,)+) {
            fn into_columns(self) -> ($($column,)+) {
                ($(self.$position.into_column(),)+)
            }
        }
    )+};
}

tuple_lookups! {
    (A P 0, B Q 1)
    (A P 0, B Q 1, C R 2)
    (A P 0, B Q 1, C R 2, D S 3)
    (A P 0, B Q 1, C R 2, D S 3, E T 4)
    (A P 0, B Q 1, C R 2, D S 3, E T 4, F U 5)
}

impl<T> IndexPart<T> for T {
    fn into_column(self) -> T {
        self
    }
}

impl<T: Clone> IndexPart<T> for &T {
    fn into_column(self) -> T {
        self.clone()
    }
}

impl<T> IndexPart<Option<T>> for T {
    fn into_column(self) -> Option<T> {
        Some(self)
    }
}

impl IndexPart<String> for &str {
    fn into_column(self) -> String {
        self.to_owned()
    }
}

impl IndexPart<Option<String>> for &str {
    fn into_column(self) -> Option<String> {
        Some(self.to_owned())
    }
}
