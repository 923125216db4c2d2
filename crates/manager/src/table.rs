//! The table cache. Each module imports only from those below it:
//!
//! | Module | Owns |
//! |---|---|
//! | `builder`, `relay`, `transaction`, `delegation`, `cache`, `iter` | The public handles |
//! | `open_table` | One table's parts, started and closed in order |
//! | `write` | Own writes and transactions |
//! | `follow` | What the log and other caches' writes do to a table |
//! | `many_rows` | Where a read of many rows is answered |
//! | `mirror` | The versions of a wholly held table |
//! | `reader`, `verify` | Whether memory or the database answers, and whether they agree |
//! | `preload` | Loads in the background |
//! | `load` | Misses, batches and scans |
//! | `restart` | Snapshots, taken and restored |
//! | `source` | The statements, and how many rows each may bring |
//! | `store` | What is in memory, and the one lock on it |

mod builder;
mod cache;
mod delegation;
mod follow;
mod iter;
mod load;
mod many_rows;
mod mirror;
#[cfg(all(test, feature = "shuttle"))]
mod model_check;
mod open_table;
mod preload;
mod reader;
mod relay;
mod restart;
mod rows;
mod settings;
mod source;
mod store;
mod transaction;
mod verify;
mod write;

pub use builder::TableBuilder;
pub use cache::TableCache;
pub use delegation::Delegation;
pub use iter::RowIter;
pub use mirror::Change;
pub(crate) use mirror::{Cut, Order, OrderedRows, Place, RowSet, RowSetIter, Version};
pub use preload::{LoadState, Progress};
pub use relay::Relay;
pub use rows::{Rows, RowsIntoIter};
pub use settings::{Loading, OpenStore, TableParts};
pub use store::KeyListener;
pub use transaction::{TableTransaction, Transaction};
pub use verify::Verification;
