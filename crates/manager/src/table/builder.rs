use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_memory_cache::Unit;
use daytank_model::{Error, ErrorKind, Index, Lookup, ObjectStore, RemovalCause, Result, Row};

use super::cache::TableCache;
use super::open_table::OpenTable;
use super::settings::{Loading, Settings, TableParts};
use crate::coherence::DEFAULT_MAX_STALENESS;
use crate::context::Context;
use crate::support::{MemoryOptions, done, logged, memory_options};

type Connect<R> = Box<dyn FnOnce() -> Result<TableParts<R>> + Send>;

/// The settings of a [`TableCache`]. Of two calls that set the same thing, the later one counts.
#[must_use = "a builder does nothing until `build` is called"]
pub struct TableBuilder<R: Row> {
    context: Arc<Context>,
    connect: Connect<R>,
    settings: Settings<R>,
    memory: MemoryOptions,
}

impl<R: Row> TableBuilder<R> {
    pub(crate) fn new(context: Arc<Context>, connect: Connect<R>) -> Self {
        Self { context, connect, settings: Settings::default(), memory: MemoryOptions::default() }
    }

    /// Chooses when rows are loaded. The default is [`Loading::Background`].
    pub fn loading(mut self, loading: Loading) -> Self {
        self.settings.loading = loading;
        self
    }

    /// Preloads and scans in statements of about this many rows at most. The default is 10,000.
    /// The first few statements, and those of large rows, have fewer.
    pub fn chunk_rows(mut self, rows: usize) -> Self {
        self.settings.chunk_rows = rows;
        self
    }

    /// Preloads this table on at most this many of the shared threads.
    pub fn preload_threads(mut self, threads: usize) -> Self {
        self.settings.preload_threads = threads;
        self
    }

    /// Remembers at most this many absent keys, and as many empty index values. The default is 10,000.
    pub fn max_absent(mut self, count: usize) -> Self {
        self.settings.max_absent = count;
        self
    }

    memory_options! {
        entry: "row",
        max_memory: "Index entries and absences count too.",
        max_entries: "An absence counts as a row, and so do eight keys of rows that are not held.",
        policy: "The default adapts between recency and frequency.",
        time_to_live: "Absences and index results last as long.",
    }

    /// Calls `listener` with each row that the budget or expiry takes out. It runs afterwards, on
    /// any thread and with no lock held.
    pub fn on_eviction(
        mut self,
        listener: impl Fn(&Arc<R>, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.settings.on_eviction = Some(Box::new(listener));
        self
    }

    /// Follows the table's change log, so that anybody's commit is seen within a second. The table
    /// must have its triggers.
    pub fn watch(mut self) -> Self {
        self.settings.max_staleness.get_or_insert(DEFAULT_MAX_STALENESS);
        self
    }

    /// Watches the table, with this bound in place of one second.
    pub fn max_staleness(mut self, bound: Duration) -> Self {
        self.settings.max_staleness = Some(bound);
        self
    }

    /// Lets a watched table answer from memory while the database cannot be reached, for up to this
    /// long since it was last known to be current. By default those reads fail.
    pub fn serve_stale_for(mut self, limit: Duration) -> Self {
        self.settings.serve_stale = Some(limit);
        self
    }

    /// Loads these keys before any others, whatever the strategy.
    pub fn preload_first(mut self, keys: impl IntoIterator<Item = R::Key>) -> Self {
        self.settings.first_keys.extend(keys);
        self
    }

    /// Loads the rows with this index value before the rest. Call it once for each value.
    pub fn preload_first_by<V>(mut self, index: Index<R, V>, value: impl Lookup<V>) -> Self {
        self.settings.first_values.push(index.value(value));
        self
    }

    /// Starts from the table's snapshot if there is a good one, and takes one when the last handle
    /// is dropped. This watches the table, and each field's type needs serde's traits and `PartialEq`.
    pub fn snapshots(mut self) -> Self {
        self.settings.snapshots.get_or_insert_default();
        self.watch()
    }

    /// Keeps snapshots, and also takes one each time this long has passed.
    pub fn snapshot_every(mut self, period: Duration) -> Self {
        self.settings.snapshots.get_or_insert_default().period = Some(period);
        self.watch()
    }

    /// Keeps snapshots, and uses only those taken under this number. Raise it when the same column
    /// comes to read differently with no change to a field's name or type, as after a new `FromSql`.
    pub fn snapshot_version(mut self, version: u32) -> Self {
        self.settings.snapshots.get_or_insert_default().version = version;
        self.watch()
    }

    /// Keeps snapshots in this store, which many processes may share.
    pub fn snapshot_store(mut self, store: Arc<dyn ObjectStore>) -> Self {
        self.settings.snapshots.get_or_insert_default().store = Some(store);
        self.watch()
    }

    /// Checks the model against the table, and starts to load it.
    pub fn build(self) -> Result<TableCache<R>> {
        logged(std::any::type_name::<R>(), "build", String::new, done, || {
            if let Some(fault) = self.fault() {
                return Err(Error::new(ErrorKind::Configuration, fault));
            }
            self.warn_of_guessed_sizes();
            self.context.process().check()?;
            if self.settings.max_staleness.is_some() {
                self.context.follower().prepare();
            }
            OpenTable::open(self.context, (self.connect)()?, self.settings, self.memory)
                .map(TableCache::new)
        })
    }

    fn warn_of_guessed_sizes(&self) {
        let counts_bytes = self.memory.budget.as_ref().is_some_and(|it| it.unit() == Unit::Bytes);
        if let Some(field) = R::unmeasured_field().filter(|_| counts_bytes) {
            log::warn!(
                "the budget of {} only guesses at the size of its field `{field}`: give that type \
                 HeapSize or Serialize, or the field #[daytank(heap_size = ..)]",
                std::any::type_name::<R>()
            );
        }
    }

    fn fault(&self) -> Option<&'static str> {
        let Settings { max_staleness, serve_stale, snapshots, .. } = &self.settings;
        let is_tiny = |span: Option<Duration>| span.is_some_and(|span| span.as_millis() == 0);
        Some(if self.settings.chunk_rows == 0 {
            "chunk_rows must be at least 1"
        } else if self.settings.preload_threads == 0 {
            "preload_threads must be at least 1"
        } else if let Some(fault) = self.memory.fault() {
            fault
        } else if serve_stale.is_some() && max_staleness.is_none() {
            "serve_stale_for applies only to a watched table: call watch"
        } else if snapshots.is_some() && R::codec().is_none() {
            "snapshots need Serialize, Deserialize and PartialEq on the type of every field"
        } else if snapshots.as_ref().is_some_and(|snapshots| is_tiny(snapshots.period)) {
            "snapshot_every must be at least a millisecond"
        } else if self.settings.loading == Loading::Off
            && (snapshots.is_some() || self.settings.has_priority())
        {
            "Loading::Off holds no rows, so it can neither keep snapshots nor preload any first"
        } else {
            return None;
        })
    }
}

impl<R: Row> fmt::Debug for TableBuilder<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableBuilder")
            .field("loading", &self.settings.loading)
            .finish_non_exhaustive()
    }
}
