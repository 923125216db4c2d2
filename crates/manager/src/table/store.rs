//! What a table has in memory. Nothing here does I/O.
//!
//! Rows live in a concurrent map that hits read with no other lock. Everything else, and every
//! change to that map, is under one lock. Only [`RowStore`] and its `Wholeness` take it, and never
//! hold it across user code.

mod backlog;
mod guard;
mod held;
mod key_set;
mod knowledge;
mod listeners;
mod lists;
mod plan;
mod row_store;
mod state;
mod wholeness;

pub(super) use guard::Ticket;
pub(super) use held::Admit;
pub(super) use knowledge::Pass;
pub(super) use listeners::DeferEvictions;
pub use listeners::KeyListener;
pub(super) use plan::Plan;
pub(super) use row_store::{MAX_TRY_ROWS, OpenTicket, RowStore};
pub(super) use state::{MAX_CHANGED_KEYS, Written};
