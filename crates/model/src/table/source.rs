use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use crate::{Error, ErrorKind, Outline, Result, Row};

/// Where a table cache reads its rows from. Each call is one statement.
///
/// A call must see every commit that finished before it began, and must fail rather than return
/// part of an answer.
pub trait RowSource<R: Row>: Send + Sync + 'static {
    /// The table's name, for errors, logs and statistics.
    fn name(&self) -> &str;

    /// The selected rows, in any order. If a key has several rows and one is selected, all of them
    /// are returned, so that the cache can report the clash.
    fn rows(&self, selection: Selection<'_, R>) -> Result<Vec<Arc<R>>>;

    /// The key that ends a range of about `rows` rows which starts after `after`, or `None` if that
    /// range can run to the end of the table. The order of keys is the source's own.
    fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>>;

    /// The keys and index values of the rows in a range.
    fn outlines(&self, range: &KeyRange<R::Key>) -> Result<Vec<Outline<R>>> {
        let rows = self.rows(Selection::Range(range))?;
        Ok(rows.iter().map(|row| (row.key(), row.index_values().collect())).collect())
    }

    /// The keys of the rows with an index value, or `None` if they cannot be read without the rows.
    /// With them, a table under a budget reads large rows a few at a time.
    #[doc(hidden)]
    fn keys_by(&self, _value: &R::IndexValue) -> Result<Option<Vec<R::Key>>> {
        Ok(None)
    }

    /// The rows with these keys at a [`Frozen`](crate::Frozen) moment. Even with no keys, it fails
    /// if the moment lacks the table, and with [`ErrorKind::Configuration`] if every moment will.
    #[doc(hidden)]
    fn frozen_rows(&self, _reader: &mut dyn Any, _keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        Err(Error::new(ErrorKind::Configuration, "its source cannot read rows at one moment"))
    }

    /// A cheap guess at the number of rows, for progress and to size maps.
    fn estimate_rows(&self) -> Option<u64> {
        None
    }

    /// Gives a source that is itself a watched cache the table's `max_staleness`, before any read.
    /// Its answers may then be that old, provided that its feed goes on to report what they lack.
    fn allow_staleness(&self, _bound: Duration) {}

    /// The most keys that one [`Selection::Keys`] may hold.
    fn max_keys(&self) -> usize {
        10_000
    }

    /// How the source compares keys.
    #[doc(hidden)]
    fn key_comparison(&self) -> Comparison {
        Comparison::Exact
    }

    /// Whether the source compares the values of this value's index, or with `None` of every index,
    /// as Rust does. If not, only it can say which rows have one.
    #[doc(hidden)]
    fn indexes_exactly(&self, _value: Option<&R::IndexValue>) -> bool {
        true
    }
}

/// How a source's equality stands to Rust's, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[doc(hidden)]
pub enum Comparison {
    /// They agree.
    Exact,
    /// A row is found by the value that it reads as, and by others too, as in another case.
    Loose,
    /// A row may not be found by the value that it reads as.
    Opaque,
}

/// Which rows to read.
#[derive(Debug)]
pub enum Selection<'a, R: Row> {
    /// The rows with these keys, none of them repeated.
    Keys(&'a [R::Key]),
    /// The rows with this index value.
    Index(&'a R::IndexValue),
    /// The rows in a range whose ends came from [`RowSource::split`].
    Range(&'a KeyRange<R::Key>),
}

/// The keys above `after`, up to and including `through`. A missing end is open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRange<K> {
    /// The last key before the range.
    pub after: Option<K>,
    /// The last key in the range.
    pub through: Option<K>,
}

impl<R: Row> Clone for Selection<'_, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R: Row> Copy for Selection<'_, R> {}
