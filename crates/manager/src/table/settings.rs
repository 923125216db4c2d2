use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_memory_cache::Budget;
use daytank_model::{KeyFeed, RemovalCause, Row, RowSource, RowWriter};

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
    /// Says which keys changed. Without it, the table cannot be watched.
    pub keys: Option<Arc<dyn KeyFeed<R::Key>>>,
    /// Names the table underneath. Caches with one identity hear of each other's writes.
    pub identity: String,
    /// Describes how rows are read from it. A snapshot with another fingerprint is not used.
    pub fingerprint: String,
}

pub(super) type Listener<R> = Box<dyn Fn(&Arc<R>, RemovalCause) + Send + Sync>;

pub(super) struct Settings<R: Row> {
    pub(super) loading: Loading,
    pub(super) chunk_rows: usize,
    pub(super) preload_threads: usize,
    pub(super) max_absent: usize,
    pub(super) budget: Option<Budget>,
    pub(super) listener: Option<Listener<R>>,
    pub(super) max_staleness: Option<Duration>,
    pub(super) serve_stale: Option<Duration>,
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
        Self { source, writer: None, keys: None, fingerprint: identity.clone(), identity }
    }
}

impl<R: Row> Default for Settings<R> {
    fn default() -> Self {
        Self {
            loading: Loading::default(),
            chunk_rows: 10_000,
            preload_threads: usize::MAX,
            max_absent: 10_000,
            budget: None,
            listener: None,
            max_staleness: None,
            serve_stale: None,
        }
    }
}

impl<R: Row> fmt::Debug for TableParts<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableParts").field("identity", &self.identity).finish_non_exhaustive()
    }
}
