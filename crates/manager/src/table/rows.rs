use std::fmt;
use std::ops::{Deref, Range};
use std::sync::Arc;

/// The rows of a `get_by` or `get_all`, in the order of their keys. It derefs to a slice, and
/// cloning it copies nothing.
pub struct Rows<R>(Arc<[Arc<R>]>);

/// Goes through a [`Rows`] by value.
#[derive(Debug)]
pub struct RowsIntoIter<R> {
    rows: Rows<R>,
    positions: Range<usize>,
}

impl<R> Rows<R> {
    pub(super) fn from_sorted(rows: impl IntoIterator<Item = Arc<R>>) -> Self {
        Self(rows.into_iter().collect())
    }

    pub(super) fn from_keyed<K: Ord>(mut rows: Vec<(K, Arc<R>)>) -> Self {
        rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Self::from_sorted(rows.into_iter().map(|(_, row)| row))
    }
}

impl<R> Deref for Rows<R> {
    type Target = [Arc<R>];

    fn deref(&self) -> &[Arc<R>] {
        &self.0
    }
}

impl<R> Clone for Rows<R> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<'a, R> IntoIterator for &'a Rows<R> {
    type Item = &'a Arc<R>;
    type IntoIter = std::slice::Iter<'a, Arc<R>>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl<R> IntoIterator for Rows<R> {
    type Item = Arc<R>;
    type IntoIter = RowsIntoIter<R>;

    fn into_iter(self) -> Self::IntoIter {
        RowsIntoIter { positions: 0..self.len(), rows: self }
    }
}

impl<R> Iterator for RowsIntoIter<R> {
    type Item = Arc<R>;

    fn next(&mut self) -> Option<Arc<R>> {
        self.rows.get(self.positions.next()?).cloned()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.positions.size_hint()
    }
}

impl<R> DoubleEndedIterator for RowsIntoIter<R> {
    fn next_back(&mut self) -> Option<Arc<R>> {
        self.rows.get(self.positions.next_back()?).cloned()
    }
}

impl<R> ExactSizeIterator for RowsIntoIter<R> {}

impl<R: PartialEq> PartialEq for Rows<R> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<R: fmt::Debug> fmt::Debug for Rows<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[test]
fn rows_are_taken_by_value_from_either_end() {
    let mut rows = Rows::from_sorted([1, 2, 3].map(Arc::new)).into_iter();
    assert_eq!((rows.next_back(), rows.len()), (Some(Arc::new(3)), 2));
    assert_eq!(Vec::from_iter(rows), [1, 2].map(Arc::new));
}
