//! Bounds in the order of an index, which is that of Rust's `Ord`, column by column.

use std::any::Any;
use std::cmp::Ordering;
use std::ops::{Bound, Range, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive};

use super::index::{Either, IndexPart, NoIndex};

/// The column types of an index that can be read in order.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "an index over `{Self}` has no order",
    note = "derive `Ord` for the type of each of its columns"
)]
pub trait Columns: Clone + Ord + Send + Sync + 'static {
    /// Values for some leading columns.
    type Leading: Clone + Send + Sync + 'static;

    /// Compares just those columns.
    fn compare_leading(leading: &Self::Leading, with: &Self) -> Ordering;
}

/// Values for the first `N` columns of an index over `V`: one value, or a tuple of them.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a value for the first columns of an index over `{V}`",
    note = "pass one value, or a tuple with one for each leading column"
)]
#[doc(hidden)]
pub trait Prefix<V: Columns, const N: usize> {
    #[doc(hidden)]
    fn into_leading(self) -> V::Leading;
}

/// Any of Rust's ranges, or a pair of [`Bound`]s, whose ends are each a [`Prefix`].
#[diagnostic::on_unimplemented(message = "`{Self}` is not a range in an index over `{V}`")]
#[doc(hidden)]
pub trait IndexRange<V: Columns, const N: usize> {
    #[doc(hidden)]
    fn into_bounds(self) -> [Bound<V::Leading>; 2];
}

/// The index values that the derive makes, whose columns can be taken out again.
#[doc(hidden)]
#[diagnostic::on_unimplemented(message = "only a model that derives `Cached` has ordered indexes")]
pub trait IndexChain {
    /// The tuple of columns.
    fn columns(&self) -> &dyn Any;
}

impl<A: Any, B: IndexChain> IndexChain for Either<A, B> {
    fn columns(&self) -> &dyn Any {
        match self {
            Self::First(columns) => columns,
            Self::Later(later) => later.columns(),
        }
    }
}

impl IndexChain for NoIndex {
    fn columns(&self) -> &dyn Any {
        match *self {}
    }
}

/// Implements the traits for the index over all these columns, and for each prefix of it.
macro_rules! ordered {
    ($first:ident $first_part:ident 0 $(, $column:ident $part:ident $at:tt)*) => {
        impl<$first: Column, $($column: Column),*> Columns for ($first, $($column,)*) {
            type Leading = ($first, $(Option<$column>,)*);

            fn compare_leading(leading: &Self::Leading, with: &Self) -> Ordering {
                leading.0.cmp(&with.0)
                $(.then_with(|| leading.$at.as_ref().map_or(Ordering::Equal, |it| it.cmp(&with.$at))))*
            }
        }

        impl<$first: Column, $($column: Column,)* $first_part: IndexPart<$first>>
            Prefix<($first, $($column,)*), 1> for $first_part
        {
            fn into_leading(self) -> ($first, $(Option<$column>,)*) {
                (self.into_column(), $(None::<$column>,)*)
            }
        }

        ordered!(@tuples $first $first_part [] $($column $part $at)*);
    };
    (@tuples $first:ident $first_part:ident [$($given:tt)*]) => {};
    (
        @tuples $first:ident $first_part:ident [$($given:ident $given_part:ident $given_at:tt)*]
        $last:ident $last_part:ident $last_at:tt $($open:ident $open_part:ident $open_at:tt)*
    ) => {
        impl<
            $first: Column, $($given: Column,)* $last: Column, $($open: Column,)*
            $first_part: IndexPart<$first>, $($given_part: IndexPart<$given>,)* $last_part: IndexPart<$last>,
        > Prefix<($first, $($given,)* $last, $($open,)*), { $last_at + 1 }>
            for ($first_part, $($given_part,)* $last_part)
        {
            fn into_leading(self) -> ($first, $(Option<$given>,)* Option<$last>, $(Option<$open>,)*) {
                (
                    self.0.into_column(),
                    $(Some(self.$given_at.into_column()),)*
                    Some(self.$last_at.into_column()),
                    $(None::<$open>,)*
                )
            }
        }

        ordered!(
            @tuples $first $first_part [$($given $given_part $given_at)* $last $last_part $last_at]
            $($open $open_part $open_at)*
        );
    };
}

/// The type of one column of an ordered index.
#[diagnostic::on_unimplemented(message = "a column of type `{Self}` has no order: derive `Ord`")]
pub trait Column: Clone + Ord + Send + Sync + 'static {}

impl<T: Clone + Ord + Send + Sync + 'static> Column for T {}

ordered!(A P 0);
ordered!(A P 0, B Q 1);
ordered!(A P 0, B Q 1, C R 2);
ordered!(A P 0, B Q 1, C R 2, D S 3);
ordered!(A P 0, B Q 1, C R 2, D S 3, E T 4);
ordered!(A P 0, B Q 1, C R 2, D S 3, E T 4, F U 5);

macro_rules! ranges {
    ($($range:ty: $bounds:expr;)+) => {$(
        impl<V: Columns, P: Prefix<V, N>, const N: usize> IndexRange<V, N> for $range {
            fn into_bounds(self) -> [Bound<V::Leading>; 2] {
                let bounds: fn(Self) -> [Bound<P>; 2] = $bounds;
                bounds(self).map(|bound| bound.map(P::into_leading))
            }
        }
    )+};
}

ranges! {
    Range<P>: |range| [Bound::Included(range.start), Bound::Excluded(range.end)];
    RangeFrom<P>: |range| [Bound::Included(range.start), Bound::Unbounded];
    RangeTo<P>: |range| [Bound::Unbounded, Bound::Excluded(range.end)];
    RangeToInclusive<P>: |range| [Bound::Unbounded, Bound::Included(range.end)];
    RangeInclusive<P>: |range| <[P; 2]>::from(range.into_inner()).map(Bound::Included);
    (Bound<P>, Bound<P>): <[_; 2]>::from;
}

impl<V: Columns> IndexRange<V, 0> for RangeFull {
    fn into_bounds(self) -> [Bound<V::Leading>; 2] {
        [Bound::Unbounded, Bound::Unbounded]
    }
}
