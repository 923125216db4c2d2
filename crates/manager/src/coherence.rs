//! Keeps caches current: with other processes through the change feed, and with each other here.

mod delivery;
mod follower;
mod health;
mod registry;
mod watch;

pub use delivery::Delivery;
pub(crate) use follower::{Follower, Watcher};
pub use health::Health;
pub(crate) use registry::{DOUBT, Group, Member, Registry};
pub use watch::Standing;
pub(crate) use watch::{DEFAULT_MAX_STALENESS, Watch};
