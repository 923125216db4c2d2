//! Daytank's memory tier: a concurrent map with budgets, eviction policies and expiry.
//!
//! A [`Tier`] never drops an entry by itself. Its owner takes entries out when they have expired or
//! a [`Budget`] asks for room, so that it can keep its own records in step.

mod available_memory;
mod budget;
mod conformance;
mod counter;
mod ledger;
mod policy;
mod settings;
mod slots;
mod tier;

pub use available_memory::AvailableMemory;
#[doc(hidden)]
pub use budget::{Account, Shed};
pub use budget::{Budget, Unit};
pub use conformance::check_policy;
#[doc(hidden)]
pub use counter::Counter;
pub use policy::{Adaptive, Lru};
pub use settings::TierSettings;
pub use tier::{NewEntry, Tier};
