use std::borrow::Borrow;
use std::fmt;
use std::ops::Bound;
use std::sync::Arc;

use daytank_model::{Columns, Index, IndexChain, IndexRange, Lookup, Prefix, Row, key_heap_size};

use super::ordered::Ordered;
use super::reads::{TableRecorder, is_same_row};
use crate::table::{RowSet, RowSetIter, Version};

/// One table of a [`View`](crate::View). Its reads do no I/O, cannot fail, and copy no rows.
pub struct TableView<'v, R: Row> {
    version: &'v Version<R>,
    recorder: Option<TableRecorder<'v>>,
}

impl<'v, R: Row> TableView<'v, R> {
    pub(super) fn new(version: &'v Version<R>, recorder: Option<TableRecorder<'v>>) -> Self {
        Self { version, recorder }
    }

    /// The row with this key.
    #[inline]
    pub fn get<Q: Ord + ToOwned<Owned = R::Key> + ?Sized>(&self, key: &Q) -> Option<&'v Arc<R>>
    where
        R::Key: Borrow<Q>,
    {
        let row = self.version.get(key);
        if let Some(recorder) = self.recorder {
            let (key, known) = (key.to_owned(), row.map(Arc::downgrade));
            recorder.add::<R>(key_heap_size(&key), move |it| {
                is_same_row(it.get::<R::Key>(&key), known.as_ref())
            });
        }
        row
    }

    /// The rows with this value in an index, in the order of their keys.
    #[inline]
    pub fn by<V, L: Lookup<V>>(
        &self,
        index: Index<R, V>,
        value: L,
    ) -> impl DoubleEndedIterator<Item = &'v Arc<R>> + ExactSizeIterator + use<'v, R, V, L> {
        let value = index.value(value);
        let set = self.version.by(&value);
        if let Some(recorder) = self.recorder {
            let known = set.map(RowSet::identity);
            recorder.add::<R>(key_heap_size(&value), move |version| {
                match (version.by(&value), &known) {
                    (Some(set), Some(known)) => set.is(known),
                    (set, known) => set.is_none() && known.is_none(),
                }
            });
        }
        set.map_or(RowSetIter::Flat([].iter()), RowSet::iter)
    }

    /// Every row, in the order of their keys.
    pub fn iter(
        &self,
    ) -> impl DoubleEndedIterator<Item = &'v Arc<R>> + ExactSizeIterator + use<'v, R> {
        self.recorder.inspect(|recorder| recorder.add::<R>(0, |_| false));
        self.version.iter()
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        let len = self.version.len();
        self.recorder.inspect(|recorder| recorder.add::<R>(0, move |version| version.len() == len));
        len
    }

    /// Whether the table has no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The rows in a range of an index: `range(Account::BY_BALANCE, 100..)`. It is any of Rust's
    /// ranges, or a pair of [`Bound`]s. Each end is a value for the first column, or a tuple for
    /// several leading ones.
    ///
    /// The order is that of Rust's `Ord`, and not the database's: text goes by its bytes, and `None`
    /// comes first. Ties go by key. The first such read of an index sorts the table.
    #[inline]
    pub fn range<V: Columns, const N: usize>(
        &self,
        index: Index<R, V>,
        range: impl IndexRange<V, N>,
    ) -> Ordered<'v, R, V>
    where
        R::IndexValue: IndexChain,
    {
        Ordered::new(self.version.order(index), range.into_bounds(), self.recorder)
    }

    /// The rows with this value, or this tuple of values, in an index's first columns. They come in
    /// the order of the other columns.
    #[inline]
    pub fn prefix<V: Columns, const N: usize>(
        &self,
        index: Index<R, V>,
        prefix: impl Prefix<V, N>,
    ) -> Ordered<'v, R, V>
    where
        R::IndexValue: IndexChain,
    {
        let bound = Bound::Included(prefix.into_leading());
        Ordered::new(self.version.order(index), [bound.clone(), bound], self.recorder)
    }
}

impl<R: Row> Clone for TableView<'_, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R: Row> Copy for TableView<'_, R> {}

impl<R: Row> fmt::Debug for TableView<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableView").field("rows", &self.version.len()).finish_non_exhaustive()
    }
}
