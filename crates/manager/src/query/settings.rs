use std::time::Duration;

use daytank_memory_cache::Budget;

use crate::coherence::DEFAULT_MAX_STALENESS;

/// The settings of a [`QueryResults`](crate::QueryResults).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QuerySettings {
    /// Its name in statistics and logs.
    pub name: String,
    /// Bounds its memory.
    pub budget: Budget,
    /// How long a result lasts at most.
    pub time_to_live: Option<Duration>,
    /// If set, every table that a query reads is watched under this bound.
    pub max_staleness: Option<Duration>,
    /// How long after it was last known to be current a result is served, while the database is away.
    pub serve_stale_for: Option<Duration>,
}

impl Default for QuerySettings {
    fn default() -> Self {
        Self {
            name: "queries".to_owned(),
            budget: Budget::bytes(64 << 20),
            time_to_live: None,
            max_staleness: None,
            serve_stale_for: None,
        }
    }
}

impl QuerySettings {
    /// Watches under the default bound, unless one is set.
    pub fn watch(&mut self) {
        self.max_staleness.get_or_insert(DEFAULT_MAX_STALENESS);
    }
}
