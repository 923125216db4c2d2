//! Caches the results of whole queries, until a table that they read changes.
//!
//! Which tables those are is known only once a query has run. So its ticket is a count of changes to
//! any table, and each table remembers the count at its own last change.

mod cache;
mod dependency;
mod store;

pub use cache::{QueryResults, QuerySettings};
