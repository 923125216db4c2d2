//! Places in the order of an index, and between them.

use std::cmp::Ordering;
use std::ops::Deref;
use std::sync::Arc;

use daytank_model::Columns;
use equivalent::{Comparable, Equivalent};

/// Where a row stands in an order.
pub(crate) type Place<V, K> = (Value<V>, K);

/// Rows with equal text share one copy, which saves memory and keeps a search's comparisons in the
/// processor's cache.
#[derive(Clone)]
pub(crate) enum Value<V> {
    Own(V),
    Shared(Arc<V>),
}

/// A place between two rows of an order. `Less` puts it before all that it names, and `Greater` after.
#[derive(Clone)]
pub(crate) enum Cut<V: Columns, K> {
    Leading(V::Leading, Ordering),
    Row(Place<V, K>, Ordering),
}

impl<V> Deref for Value<V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        match self {
            Self::Own(value) => value,
            Self::Shared(value) => value,
        }
    }
}

impl<V: Ord> Ord for Value<V> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        V::cmp(self, other)
    }
}

impl<V: Ord> PartialOrd for Value<V> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<V: Ord> PartialEq for Value<V> {
    fn eq(&self, other: &Self) -> bool {
        V::eq(self, other)
    }
}

impl<V: Ord> Eq for Value<V> {}

impl<V: Columns, K: Ord> Equivalent<Place<V, K>> for Cut<V, K> {
    fn equivalent(&self, _: &Place<V, K>) -> bool {
        false
    }
}

impl<V: Columns, K: Ord> Comparable<Place<V, K>> for Cut<V, K> {
    #[inline]
    fn compare(&self, place: &Place<V, K>) -> Ordering {
        match self {
            Self::Leading(leading, side) => V::compare_leading(leading, &place.0).then(*side),
            Self::Row(own, side) => own.cmp(place).then(*side),
        }
    }
}
