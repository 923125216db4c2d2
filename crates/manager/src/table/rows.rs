use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

/// The rows of a `get_by` or `get_all`, in the order of their keys. It derefs to a slice, and
/// cloning it copies nothing.
pub struct Rows<R>(Arc<[Arc<R>]>);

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
    type IntoIter = std::vec::IntoIter<Arc<R>>;

    fn into_iter(self) -> Self::IntoIter {
        Vec::from(&*self.0).into_iter()
    }
}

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
