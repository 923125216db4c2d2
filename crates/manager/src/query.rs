//! Caches the results of whole queries, until rows that they depend on change.
//!
//! A query's *ticket* is the count of changes to any table when it began. Each table, and each value
//! that some result depends on, has a *stamp*: the count at its own last change. A change only sets
//! stamps, and a result is outdated once those that it depends on are above its ticket.

mod cache;
mod dependency;
mod explanation;
mod loader;
mod need;
mod plans;
mod settings;
mod store;
mod undeclared;
mod watchlist;

pub use cache::QueryResults;
pub use explanation::{Explanation, TableRead};
pub use settings::QuerySettings;
