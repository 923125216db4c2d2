use std::time::Duration;

use daytank_model::Error;

use super::watch::Watch;

/// How the watched caches and the object caches stand.
#[derive(Clone, Debug)]
pub struct Health {
    current: bool,
    lag: Duration,
    problem: Option<Error>,
    blind_spots: Vec<String>,
}

impl Health {
    pub(super) fn of<'a>(watches: impl Iterator<Item = &'a Watch>) -> Self {
        let mut health =
            Self { current: true, lag: Duration::ZERO, problem: None, blind_spots: Vec::new() };
        for watch in watches {
            let lag = watch.lag().unwrap_or_default();
            health.include(watch.is_current(), lag, watch.standing().problem);
            health.blind_spots.extend(watch.blind_spot());
        }
        health.blind_spots.sort();
        health.blind_spots.dedup();
        health
    }

    pub(crate) fn include(&mut self, is_current: bool, lag: Duration, problem: Option<Error>) {
        self.current &= is_current;
        self.lag = self.lag.max(lag);
        self.problem = self.problem.take().or(problem);
    }

    /// Whether each of them is within its `max_staleness`, and so answers from memory. An object
    /// cache whose set another process has taken over is not.
    pub fn is_current(&self) -> bool {
        self.current
    }

    /// The longest time since one of them was last confirmed to be current.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// Why the latest poll failed for some cache, if it did.
    pub fn problem(&self) -> Option<&Error> {
        self.problem.as_ref()
    }

    /// Each reason why some answers can change with no logged write, such as a row-security policy.
    /// Those answers are kept for `max_staleness` at most, or for the cache's `time_to_live`.
    pub fn blind_spots(&self) -> &[String] {
        &self.blind_spots
    }
}
