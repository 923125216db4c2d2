//! Connections: pools, time limits and transactions.

mod link;
mod pool;
mod session;
mod transaction;
mod watchdog;

use std::time::Duration;

pub(crate) use link::Link;
pub(crate) use session::in_transaction;
pub use transaction::connection_of;
pub(crate) use transaction::{Transaction, change_schema};
#[cfg(feature = "mariadb")]
pub(crate) use watchdog::Watchdog;

/// How many connections to keep, and how long to wait for them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConnectionSettings {
    /// The most connections in a pool that Daytank opens.
    pub pool_size: u32,
    /// How long to wait for a connection, new or pooled.
    pub connection_timeout: Duration,
    /// How long to wait for a statement's answer, or for SQLite's write lock.
    pub statement_timeout: Duration,
}

impl Default for ConnectionSettings {
    fn default() -> Self {
        Self {
            pool_size: 10,
            connection_timeout: Duration::from_secs(5),
            statement_timeout: Duration::from_secs(30),
        }
    }
}
