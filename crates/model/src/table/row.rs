use std::fmt::{self, Debug};
use std::hash::Hash;

use crate::HeapSize;
use crate::encoding::{FieldCodec, Packer};

/// A row as the table engine sees it. `#[derive(Cached)]` implements this.
///
/// The engine may call `key` and the index methods while it holds a lock, so they only copy fields.
pub trait Row: HeapSize + Send + Sync + Sized + 'static {
    /// The cache key: one field, or a tuple of several.
    type Key: Clone + Ord + Hash + Debug + Send + Sync + 'static;

    /// A value of any one of the row's secondary indexes. Values of different indexes are unequal.
    type IndexValue: Clone + Eq + Hash + Send + Sync + 'static;

    /// The name of each secondary index.
    const INDEX_NAMES: &'static [&'static str] = &[];

    #[doc(hidden)]
    const INDEXES: usize = Self::INDEX_NAMES.len();

    /// Names the key, the version and the row filter. A client and its server must agree on it.
    const DEFINITION: &'static str = "";

    /// The row's key.
    fn key(&self) -> Self::Key;

    /// The row's value in each secondary index.
    fn index_values(&self) -> impl Iterator<Item = Self::IndexValue> {
        std::iter::empty()
    }

    /// A field whose heap bytes are only guessed at, if there is one.
    #[doc(hidden)]
    fn unmeasured_field() -> Option<&'static str> {
        None
    }

    /// The row's version, if it has a version column.
    fn version(&self) -> Option<i64> {
        None
    }

    /// How the row is encoded, if all of its fields can be.
    fn codec() -> Option<RowCodec<Self>> {
        None
    }
}

/// A row's key and index values, without the rest of it.
pub type Outline<R> = (<R as Row>::Key, Vec<<R as Row>::IndexValue>);

/// Encodes and decodes the rows, keys and index values of one model.
#[non_exhaustive]
pub struct RowCodec<R: Row> {
    /// The name and type of each field. Bytes written under another layout must not be decoded.
    pub layout: String,
    /// For whole rows.
    pub row: Packer<R>,
    /// For keys.
    pub key: Packer<R::Key>,
    /// For index values.
    pub index_value: Packer<R::IndexValue>,
    #[doc(hidden)]
    pub fields: Vec<FieldCodec<R>>,
}

impl<R: Row> RowCodec<R> {
    /// A codec from its parts.
    pub fn new(
        layout: String,
        row: Packer<R>,
        key: Packer<R::Key>,
        index_value: Packer<R::IndexValue>,
    ) -> Self {
        Self { layout, row, key, index_value, fields: Vec::new() }
    }
}

impl<R: Row> fmt::Debug for RowCodec<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RowCodec").field("layout", &self.layout).finish_non_exhaustive()
    }
}
