//! A table's rows in an object store, for a warm restart.
//!
//! One set holds a table's snapshot. Its objects are written under a new generation's prefix, and
//! replacing the one object `manifest` switches to them. The manifest has the checksum of each.

mod format;
#[cfg(all(test, not(feature = "shuttle")))]
mod fuzz;
mod location;
mod reader;
mod snapshots;
mod writer;

pub(super) use snapshots::Snapshots;
