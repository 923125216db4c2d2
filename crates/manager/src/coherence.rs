//! Keeps caches current: with other processes through the change feed, and with each other here.

mod follower;
mod health;
mod lease;
mod registry;

pub(crate) use follower::{Follower, Watcher};
pub use health::Health;
pub(crate) use lease::{DEFAULT_MAX_STALENESS, Lease};
pub(crate) use registry::{DOUBT, Group, Member, Registry};
