//! Connections: pools, time limits and transactions.

mod borrowed;
mod checkout;
mod driver;
mod erased;
mod frozen;
mod gate;
mod lender;
mod link;
mod pool;
mod reserve;
mod session;
mod settings;
mod transaction;
mod watchdog;

pub(crate) use checkout::{Checkout, Held};
pub(crate) use driver::{Baseline, Driver};
pub(crate) use frozen::FrozenRead;
pub(crate) use lender::{R2d2, Reach, take};
pub(crate) use link::Link;
pub(crate) use session::in_transaction;
pub use settings::ConnectionSettings;
pub(crate) use transaction::{Transaction, change_schema};
pub(crate) use watchdog::Watchdog;
#[cfg(feature = "diesel-async")]
pub(crate) use {
    checkout::Owned,
    lender::{Lender, Loan, shortage},
};
