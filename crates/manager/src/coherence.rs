//! Keeps caches current: with other processes through the change feed, and with each other here.

mod delivery;
mod follower;
mod health;
mod lease;
mod registry;

pub use delivery::Delivery;
pub(crate) use follower::{Follower, Watcher};
pub use health::Health;
pub use lease::Standing;
pub(crate) use lease::{DEFAULT_MAX_STALENESS, Lease};
pub(crate) use registry::{DOUBT, Group, Member, Registry};
