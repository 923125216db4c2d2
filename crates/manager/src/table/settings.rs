use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{
    BatchWriter, KeyFeed, ObjectStore, RemovalCause, Result, Row, RowSource, RowWriter,
};

/// When a table's rows are read into memory. Every strategy gives the same answers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Loading {
    /// Every row, before `build` returns.
    Full,
    /// Nothing at the start, and each row when it is first asked for.
    Lazy,
    /// Keys and index values before `build` returns, and rows when they are asked for.
    KeysFirst,
    /// Like `Lazy` from the first moment, while every row is preloaded on other threads.
    #[default]
    Background,
    /// Nothing, ever: each read goes to the database.
    Off,
}

/// What a table cache is built on.
#[non_exhaustive]
pub struct TableParts<R: Row> {
    /// Reads rows.
    pub source: Arc<dyn RowSource<R>>,
    /// Writes rows. Without it, the table is read-only.
    pub writer: Option<Arc<dyn RowWriter<R>>>,
    /// Writes rows in place of `writer`, where no transaction can be held open.
    pub batch_writer: Option<Arc<dyn BatchWriter<R>>>,
    /// Says which keys changed. Without it, the table cannot be watched.
    pub keys: Option<Arc<dyn KeyFeed<R::Key>>>,
    /// Names the table underneath. Caches with one identity hear of each other's writes.
    pub identity: String,
    /// Describes how rows are read from it. A snapshot with another fingerprint is not used.
    pub fingerprint: String,
    /// Opens the store for snapshots, unless the builder is given one.
    pub snapshot_store: Option<OpenStore>,
}

/// Opens an object store when it is needed.
pub type OpenStore = Box<dyn Fn() -> Result<Arc<dyn ObjectStore>> + Send + Sync>;

pub(super) type EvictionListener<R> = Box<dyn Fn(&Arc<R>, RemovalCause) + Send + Sync>;

pub(super) struct Settings<R: Row> {
    pub(super) loading: Loading,
    pub(super) chunk_rows: usize,
    pub(super) preload_threads: usize,
    pub(super) max_absent: usize,
    pub(super) on_eviction: Option<EvictionListener<R>>,
    pub(super) max_staleness: Option<Duration>,
    pub(super) serve_stale: Option<Duration>,
    pub(super) snapshots: Option<SnapshotSettings>,
    pub(super) first_keys: Vec<R::Key>,
    pub(super) first_values: Vec<R::IndexValue>,
}

#[derive(Default)]
pub(crate) struct SnapshotSettings {
    pub(super) store: Option<Arc<dyn ObjectStore>>,
    pub(super) period: Option<Duration>,
    pub(super) version: u32,
}

impl Loading {
    /// Every strategy.
    pub const ALL: &'static [Self] =
        &[Self::Full, Self::Lazy, Self::KeysFirst, Self::Background, Self::Off];
}

impl<R: Row> TableParts<R> {
    /// The parts of a read-only table that cannot be watched.
    pub fn new(source: Arc<dyn RowSource<R>>) -> Self {
        let identity = source.name().to_owned();
        Self {
            source,
            writer: None,
            batch_writer: None,
            keys: None,
            snapshot_store: None,
            fingerprint: identity.clone(),
            identity,
        }
    }
}

impl<R: Row> Settings<R> {
    /// Has every read go to the source, whatever was asked for.
    pub(super) fn hold_nothing(&mut self) {
        *self = Self { loading: Loading::Off, chunk_rows: self.chunk_rows, ..Self::default() };
    }

    pub(super) fn has_priority(&self) -> bool {
        !(self.first_keys.is_empty() && self.first_values.is_empty())
    }
}

impl<R: Row> Default for Settings<R> {
    fn default() -> Self {
        Self {
            loading: Loading::default(),
            chunk_rows: 10_000,
            preload_threads: usize::MAX,
            max_absent: 10_000,
            on_eviction: None,
            max_staleness: None,
            serve_stale: None,
            snapshots: None,
            first_keys: Vec::new(),
            first_values: Vec::new(),
        }
    }
}

impl<R: Row> fmt::Debug for TableParts<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableParts").field("identity", &self.identity).finish_non_exhaustive()
    }
}
