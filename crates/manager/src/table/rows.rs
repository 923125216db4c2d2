use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Deref, Range};
use std::sync::{Arc, Weak};

use daytank_model::{Error, Result, Row, RowSource, Selection};

/// Rows with their keys, in key order, with no key twice.
pub(super) type Keyed<R> = Vec<(<R as Row>::Key, Arc<R>)>;

/// An index value, or `None` for the whole table.
pub(super) type Scope<R> = Option<<R as Row>::IndexValue>;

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

    /// The slice, if nobody else holds or knows it.
    pub(super) fn get_mut(&mut self) -> Option<&mut [Arc<R>]> {
        Arc::get_mut(&mut self.0)
    }

    pub(super) fn downgrade(&self) -> Weak<[Arc<R>]> {
        Arc::downgrade(&self.0)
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

/// Runs `statement` once, or as few times as `source` allows for a long list of keys.
pub(super) fn select_with<R: Row>(
    source: &dyn RowSource<R>,
    selection: Selection<'_, R>,
    mut statement: impl FnMut(Selection<'_, R>) -> Result<Vec<Arc<R>>>,
) -> Result<Keyed<R>> {
    let mut rows = Vec::new();
    let mut run = |selection| {
        statement(selection).map(|found| rows.extend(found.into_iter().map(|row| (row.key(), row))))
    };
    match selection {
        Selection::Keys(keys) => {
            keys.chunks(source.max_keys().max(1)).map(Selection::Keys).try_for_each(run)?;
        }
        whole => run(whole)?,
    }
    sort_distinct(source.name(), &mut rows)?;
    if let Selection::Index(value) = selection
        && source.indexes_exactly(Some(value))
    {
        rows.retain(|(_, row)| has_value(&**row, value));
    }
    Ok(rows)
}

/// Sorts by key, and fails if `table` has a key twice.
pub(super) fn sort_distinct<K: Ord + fmt::Debug, T>(
    table: &str,
    keyed: &mut [(K, T)],
) -> Result<()> {
    keyed.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    match keyed.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        Some(pair) => Err(Error::duplicate_key(table, &pair[0].0)),
        None => Ok(()),
    }
}

pub(super) fn distinct<K: Ord>(mut keys: Vec<K>) -> Vec<K> {
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// The rows in key order, without the repeats that two spellings of a key bring.
pub(super) fn once_each<R: Row>(rows: impl IntoIterator<Item = Arc<R>>) -> Vec<Arc<R>> {
    BTreeMap::from_iter(rows.into_iter().map(|row| (row.key(), row))).into_values().collect()
}

pub(super) fn has_value<R: Row>(row: &R, value: &R::IndexValue) -> bool {
    row.index_values().any(|own| own == *value)
}

/// The row with this key among rows in key order.
pub(super) fn find<'a, R: Row>(rows: &'a Keyed<R>, key: &R::Key) -> Option<&'a Arc<R>> {
    rows.binary_search_by(|(own, _)| own.cmp(key)).ok().map(|at| &rows[at].1)
}

#[test]
fn rows_are_taken_by_value_from_either_end() {
    let mut rows = Rows::from_sorted([1, 2, 3].map(Arc::new)).into_iter();
    assert_eq!((rows.next_back(), rows.len()), (Some(Arc::new(3)), 2));
    assert_eq!(Vec::from_iter(rows), [1, 2].map(Arc::new));
}
