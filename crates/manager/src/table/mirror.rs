//! A wholly held table as a series of versions, each a state that the database had.
//!
//! The versions are persistent maps of the row store's own rows. The first is made when somebody
//! first reads many rows, so a table that is read only by key pays nothing for them.

mod change;
mod order;
mod part;
mod place;
mod rereading;
mod row_map;
mod row_set;
mod state;
mod table_mirror;
mod version;

pub use change::Change;
pub(crate) use order::{Order, OrderedRows};
pub(crate) use place::{Cut, Place};
pub(crate) use rereading::Rereading;
pub(crate) use row_set::{RowSet, RowSetIter};
pub(crate) use table_mirror::Mirror;
pub(crate) use version::Version;
