//! Daytank's caches. This crate knows only the traits in `daytank-model`: no SQL and no sockets.

mod coherence;
mod context;
#[cfg(all(test, not(feature = "shuttle")))]
mod fuzz;
mod manager;
mod objects;
mod query;
mod support;
mod table;
mod view;

pub use coherence::Health;
#[doc(hidden)]
pub use coherence::{Delivery, Standing};
pub use manager::{Manager, ManagerSettings};
pub use objects::{Bincode, MessagePack, ObjectCache, ObjectCacheBuilder, ObjectEviction};
#[doc(hidden)]
pub use objects::{HeldObject, ObjectSets, TurnToCompute};
pub use query::{Explanation, TableRead};
#[doc(hidden)]
pub use query::{QueryResults, QuerySettings};
pub use table::{
    Change, LoadState, Loading, OpenStore, Progress, RowIter, Rows, RowsIntoIter, TableBuilder,
    TableCache, TableParts, TableTransaction, Transaction, Verification,
};
#[doc(hidden)]
pub use table::{Delegation, KeyListener, Relay};
pub use view::{Changes, Derived, DerivedBuilder, Ordered, Step, TableView, View};
