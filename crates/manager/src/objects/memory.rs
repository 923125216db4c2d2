//! The objects that are in memory. Nothing here does I/O.

mod entry;
mod residents;
mod touches;

pub(super) use entry::{Entry, deadline, has_expired};
pub(super) use residents::{Memory, Unsaved};
