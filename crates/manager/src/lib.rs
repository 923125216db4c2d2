//! Daytank's caches. This crate knows only the traits in `daytank-model`: no SQL and no sockets.

mod call_log;
mod coherence;
mod flight;
#[cfg(all(test, not(feature = "shuttle")))]
mod fuzz;
mod manager;
mod meter;
mod objects;
mod query;
mod snapshot;
mod sync;
mod table;
mod transaction;
mod workers;

pub use coherence::Health;
#[doc(hidden)]
pub use coherence::{Delivery, Standing};
pub use manager::{Manager, ManagerSettings};
pub use objects::{Bincode, MessagePack, ObjectCache, ObjectCacheBuilder, ObjectEviction};
#[doc(hidden)]
pub use objects::{HeldObject, ObjectSets, TurnToCompute};
#[doc(hidden)]
pub use query::{QueryResults, QuerySettings};
#[doc(hidden)]
pub use table::{Delegation, KeyListener, Relay};
pub use table::{
    LoadState, Loading, OpenStore, Progress, RowIter, Rows, RowsIntoIter, TableBuilder, TableCache,
    TableParts, TableTransaction, Verification,
};
pub use transaction::Transaction;
