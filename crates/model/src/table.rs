//! Rows, and the traits through which a table cache reads, writes and follows them.

mod bulk_allocation;
mod feed;
mod index;
mod order;
mod own_commit;
mod receipts;
mod row;
mod source;
mod write;

pub use bulk_allocation::share_rows;
pub use feed::{ANY_TABLE, ChangeFeed, Cursor, FeedStatus, Frozen, KeyFeed, Subscription};
pub use index::{Either, Index, IndexPart, Lookup, NoIndex};
pub use order::{Columns, IndexChain, IndexRange, Prefix};
pub use own_commit::{CommitListener, OwnCommit};
pub use receipts::Receipts;
pub use row::{Outline, Row, RowCodec};
pub use source::{Comparison, KeyRange, RowSource, Selection};
pub use write::{BatchWriter, Committed, RowWrite, RowWriter, SourceTransaction, WriteOutcome};
