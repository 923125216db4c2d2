//! Keeps caches current: with other processes through the change feed, and with each other here.

mod debt;
mod delivery;
mod follower;
mod health;
mod publication;
mod publisher;
mod registry;
mod step;
mod step_queue;
mod viewable;
mod watch;
mod watcher;

pub use delivery::Delivery;
pub(crate) use follower::Follower;
pub use health::Health;
pub(crate) use publication::{Erased, Publication, TableId};
pub(crate) use publisher::Draft;
pub(crate) use registry::{DOUBT, Group, Member, Registry};
pub(crate) use step::{Follows, Part, is_outage};
pub(crate) use step_queue::{QueuedStep, StepQueue};
pub(crate) use viewable::{Viewable, ViewableTables};
pub use watch::Standing;
pub(crate) use watch::{DEFAULT_MAX_STALENESS, Watch};
pub(crate) use watcher::Watcher;
