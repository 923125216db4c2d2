//! The table cache: one engine, with loading strategies as policies over it.
//!
//! Rows live in a concurrent map that hits read with no other lock. Everything else, and every
//! change to that map, is under the one lock of [`state::State`], which is never held across I/O or
//! user code.

mod at_once;
mod builder;
mod bulk;
mod cache;
mod changes;
mod delegation;
mod engine;
mod fill;
mod guard;
mod key_set;
mod keys;
mod knowledge;
mod list_loads;
mod lists;
#[cfg(all(test, feature = "shuttle"))]
mod model_check;
mod pending;
mod preload;
mod progress;
mod reads;
mod relay;
mod rows;
mod scan;
mod sets;
mod settings;
mod snapshots;
mod stages;
mod state;
mod sweep;
mod transaction;
mod upkeep;
mod verify;
mod warm;
mod writes;

pub use builder::TableBuilder;
pub use cache::TableCache;
pub use delegation::Delegation;
pub use progress::{LoadState, Progress};
pub use relay::{KeyListener, Relay};
pub use rows::{Rows, RowsIntoIter};
pub use scan::RowIter;
pub use settings::{Loading, OpenStore, TableParts};
pub use transaction::TableTransaction;
pub use verify::Verification;
