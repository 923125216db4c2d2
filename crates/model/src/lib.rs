//! The types, errors and strategy traits that Daytank's crates share.
//!
//! This crate does no I/O and knows nothing of Diesel. Implement one of its traits to replace a
//! part of the cache.

mod bounded;
mod clock;
mod codec;
mod conformance;
mod error;
mod feed;
mod heap_size;
mod index;
mod memory_store;
mod object_store;
mod policy;
mod receipts;
mod row;
pub mod row_codec;
mod set_control;
mod sharing;
mod source;
mod statistics;
mod store_conformance;
mod table_stats;
mod write;

#[doc(hidden)]
pub use bounded::Bounded;
pub use clock::{Clock, Moment};
pub use codec::Codec;
pub use conformance::{check_change_feed, check_codec, check_printer, check_row_source};
pub use error::{Conflict, Error, ErrorKind, Result};
pub use feed::{ChangeFeed, Cursor, FeedStatus, KeyFeed, Subscription};
pub use heap_size::{HeapSize, key_heap_size, serialized_heap_size};
pub use index::{Either, Index, IndexPart, Lookup, NoIndex};
pub use memory_store::MemoryStore;
pub use object_store::{
    MAX_KEY_BYTES, MAX_SET_NAME_BYTES, MAX_VALUE_BYTES, ObjectChange, ObjectMeta, ObjectStore,
    ObjectSummary, StoreOrder, StoreUsage, StoredObject,
};
pub use policy::{EntryId, EvictionPolicy, RemovalCause};
pub use receipts::Receipts;
pub use row::{Outline, Row};
pub use set_control::{LogEntry, LogPosition, SetControl, Tenure, WriteGuard, Written};
pub use sharing::share_rows;
pub use source::{KeyRange, RowSource, Selection};
pub use statistics::{KeyStats, ObjectStats, Printer, Statistics};
pub use store_conformance::check_object_store;
pub use table_stats::{StatementKind, StatementStats, TableStats};
pub use write::{BatchWriter, Committed, RowWrite, RowWriter, SourceTransaction, WriteOutcome};
