use std::time::Duration;

use daytank_model::Error;

use super::Lease;

/// How the watched caches stand.
#[derive(Clone, Debug)]
pub struct Health {
    current: bool,
    lag: Duration,
    problem: Option<Error>,
}

impl Health {
    pub(super) fn of<'a>(leases: impl Iterator<Item = &'a Lease>) -> Self {
        let well = Self { current: true, lag: Duration::ZERO, problem: None };
        leases.fold(well, |health, lease| Self {
            current: health.current && lease.is_live(),
            lag: health.lag.max(lease.lag().unwrap_or_default()),
            problem: health.problem.or(lease.standing().problem),
        })
    }

    /// Whether every watched cache is within its `max_staleness`, and so answers from memory.
    pub fn is_current(&self) -> bool {
        self.current
    }

    /// The longest time since a watched cache was last confirmed to be current.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// Why the latest poll failed for some cache, if it did.
    pub fn problem(&self) -> Option<&Error> {
        self.problem.as_ref()
    }
}
