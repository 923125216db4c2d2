use std::fmt;
use std::time::Duration;

use daytank_model::{Clock, EvictionPolicy};

/// How a [`Tier`](crate::Tier) evicts and expires. The default does neither.
#[derive(Default)]
#[non_exhaustive]
pub struct TierSettings {
    /// Chooses entries to evict. Without one, the tier keeps no weights and offers no victims.
    pub policy: Option<Box<dyn EvictionPolicy>>,
    /// How long an entry lasts from when it was put in, however often it is read.
    pub time_to_live: Option<Duration>,
    /// How long an entry lasts from when it was last read.
    pub time_to_idle: Option<Duration>,
    /// How many entries to make room for at once.
    pub initial_capacity: usize,
    /// The time source for expiry.
    pub clock: Clock,
}

impl fmt::Debug for TierSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TierSettings")
            .field("time_to_live", &self.time_to_live)
            .field("time_to_idle", &self.time_to_idle)
            .field("initial_capacity", &self.initial_capacity)
            .finish_non_exhaustive()
    }
}
