//! The types, errors and strategy traits that Daytank's crates share.
//!
//! This crate does no I/O and knows nothing of Diesel. Implement one of its traits to replace a
//! part of the cache.

mod clock;
mod conformance;
mod encoding;
mod error;
mod memory;
mod objects;
mod query;
pub mod row_codec;
mod stats;
mod table;

pub use clock::{Clock, Moment};
pub use conformance::{
    check_change_feed, check_codec, check_memory_tier, check_object_store, check_printer,
    check_row_source,
};
pub use encoding::Codec;
#[doc(hidden)]
pub use encoding::{Bounded, described};
pub use error::{Conflict, Error, ErrorKind, Result};
pub use memory::{
    EntryId, EvictionPolicy, HeapSize, MemoryTier, RemovalCause, TierEntry, key_heap_size,
    serialized_heap_size,
};
pub use objects::{
    LogEntry, LogPosition, MAX_KEY_BYTES, MAX_SET_NAME_BYTES, MAX_VALUE_BYTES, MemoryStore,
    ObjectChange, ObjectMeta, ObjectStore, ObjectSummary, SetControl, StoreOrder, StoreUsage,
    StoredObject, Tenure, WriteGuard, Written,
};
#[doc(hidden)]
pub use query::{Filter, QueryPlan, QuerySource, Reuse, ValueFeed};
pub use stats::{
    KeyStats, ObjectStats, Printer, StatementKind, StatementStats, Statistics, TableStats,
};
pub use table::{
    ANY_TABLE, BatchWriter, ChangeFeed, Columns, Committed, Cursor, Either, FeedStatus, Frozen,
    Index, IndexChain, IndexPart, IndexRange, KeyFeed, KeyRange, Lookup, NoIndex, Outline, Prefix,
    Receipts, Row, RowSource, RowWrite, RowWriter, Selection, SourceTransaction, Subscription,
    WriteOutcome, share_rows,
};
#[doc(hidden)]
pub use table::{CommitListener, Comparison, OwnCommit};
