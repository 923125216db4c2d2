//! Connections: pools, time limits and transactions.

mod driver;
mod erased;
mod frozen;
mod gate;
mod link;
mod pool;
mod session;
mod settings;
mod transaction;
mod watchdog;

pub(crate) use driver::{Baseline, Driver};
pub(crate) use frozen::FrozenRead;
pub(crate) use link::Link;
pub(crate) use session::in_transaction;
pub use settings::ConnectionSettings;
pub(crate) use transaction::{Transaction, change_schema};
pub(crate) use watchdog::Watchdog;
