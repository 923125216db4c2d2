//! The traits that replace a part of Daytank, the types that they work with, and a conformance suite
//! for each.
//!
//! A table of rows from somewhere other than a database is built on a [`Manager`]:
//!
//! ```
//! use std::sync::Arc;
//!
//! use daytank::extend::{Manager, ManagerSettings, RowSource, Selection, TableParts, check_row_source};
//! use daytank::{HeapSize, Result, Row};
//!
//! #[derive(Clone, PartialEq, HeapSize)]
//! struct Rate(&'static str, f64);
//!
//! impl Row for Rate {
//!     type Key = &'static str;
//!     type IndexValue = ();
//!
//!     fn key(&self) -> &'static str {
//!         self.0
//!     }
//! }
//!
//! struct Rates(Vec<Rate>);
//!
//! impl RowSource<Rate> for Rates {
//!     fn name(&self) -> &str {
//!         "rates"
//!     }
//!
//!     fn rows(&self, selection: Selection<'_, Rate>) -> Result<Vec<Arc<Rate>>> {
//!         let is_selected = |rate: &&Rate| match selection {
//!             Selection::Keys(keys) => keys.contains(&rate.0),
//!             Selection::Range(_) => true,
//!             Selection::Index(()) => false,
//!         };
//!         Ok(self.0.iter().filter(is_selected).cloned().map(Arc::new).collect())
//!     }
//!
//!     /// The table is small, so its one range is all of it.
//!     fn split(&self, _after: Option<&&'static str>, _rows: usize) -> Result<Option<&'static str>> {
//!         Ok(None)
//!     }
//! }
//!
//! let source = Rates(vec![Rate("EUR", 1.0), Rate("USD", 1.25)]);
//! check_row_source(&source, &source.0, &"GBP")?;
//! let manager = Manager::new(ManagerSettings::default())?;
//! let rates = manager.table(|| Ok(TableParts::new(Arc::new(source)))).build()?;
//! assert_eq!(rates.get(&"USD")?.unwrap().1, 1.25);
//! # Ok::<(), daytank::Error>(())
//! ```

pub use daytank_manager::{
    Manager, ManagerSettings, OpenStore, TableParts, Transaction as ManagerTransaction,
};
pub use daytank_memory_cache::check_policy;
pub use daytank_model::row_codec::{Packer, RowCodec};
pub use daytank_model::{
    BatchWriter, ChangeFeed, Codec, Committed, Cursor, EntryId, EvictionPolicy, FeedStatus,
    KeyFeed, KeyRange, LogEntry, LogPosition, MAX_KEY_BYTES, MAX_SET_NAME_BYTES, MAX_VALUE_BYTES,
    MemoryTier, Moment, ObjectChange, ObjectMeta, ObjectSummary, Outline, Printer, RowSource,
    RowWrite, RowWriter, Selection, SetControl, SourceTransaction, StoreOrder, StoreUsage,
    StoredObject, Subscription, Tenure, TierEntry, WriteGuard, WriteOutcome, Written,
    check_change_feed, check_codec, check_memory_tier, check_object_store, check_printer,
    check_row_source,
};
