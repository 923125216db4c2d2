//! The options of a memory tier, and the one place where a tier is made.

use std::hash::Hash;
use std::time::Duration;

use daytank_memory_cache::{Budget, Tier, TierSettings};
use daytank_model::{Clock, EvictionPolicy, MemoryTier};

/// What the builders of tables, objects and queries say about memory.
#[derive(Default)]
pub(crate) struct MemoryOptions {
    pub(crate) budget: Option<Budget>,
    pub(crate) policy: Option<Box<dyn EvictionPolicy>>,
    pub(crate) tier: Option<Box<dyn MemoryTier>>,
    pub(crate) time_to_live: Option<Duration>,
    pub(crate) time_to_idle: Option<Duration>,
    pub(crate) initial_capacity: usize,
}

impl MemoryOptions {
    /// What is wrong with them, if anything.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        let mut spans = self.time_to_live.iter().chain(&self.time_to_idle);
        if spans.any(|span| span.as_millis() == 0) {
            Some("time_to_live and time_to_idle must be at least a millisecond")
        } else if self.policy.is_some() && self.budget.is_none() {
            Some("an eviction policy needs a budget: set max_memory or max_entries")
        } else {
            None
        }
    }

    /// Makes the tier. Under a budget it evicts by `P`, unless a policy was chosen.
    pub(crate) fn into_tier<P, K, V>(self, clock: &Clock) -> Tier<K, V>
    where
        P: EvictionPolicy + Default,
        K: Hash + Eq + Clone + Send + Sync + 'static,
        V: Clone + Send + Sync + 'static,
    {
        let mut settings = TierSettings::default();
        let usual = || Box::new(P::default()) as Box<dyn EvictionPolicy>;
        settings.policy = self.policy.or_else(|| self.budget.is_some().then(usual));
        settings.time_to_live = self.time_to_live;
        settings.time_to_idle = self.time_to_idle;
        settings.initial_capacity = self.initial_capacity;
        settings.clock = clock.clone();
        Tier::with_custom(settings, self.tier)
    }
}

/// The methods of a builder whose field `memory` is a [`MemoryOptions`]. It takes what the cache
/// calls an entry, and what each cache has to add to the documentation.
macro_rules! memory_options {
    (
        entry: $entry:literal,
        max_memory: $max_memory:literal,
        max_entries: $max_entries:literal,
        policy: $policy:literal,
        time_to_live: $time_to_live:literal $(,)?
    ) => {
        /// Keeps about this many bytes in memory at most, keys and bookkeeping included.
        #[doc = $max_memory]
        pub fn max_memory(self, bytes: u64) -> Self {
            self.budget(&daytank_memory_cache::Budget::bytes(bytes))
        }

        #[doc = concat!("Keeps at most this many ", $entry, "s in memory.")]
        #[doc = $max_entries]
        pub fn max_entries(self, entries: u64) -> Self {
            self.budget(&daytank_memory_cache::Budget::entries(entries))
        }

        /// Draws on a budget that other caches may share, and that can be changed while they run.
        pub fn budget(mut self, budget: &daytank_memory_cache::Budget) -> Self {
            self.memory.budget = Some(budget.clone());
            self
        }

        #[doc = concat!("Chooses which ", $entry, "s leave memory when it is full.")]
        #[doc = $policy]
        pub fn policy(self, policy: impl daytank_model::EvictionPolicy) -> Self {
            self.boxed_policy(Box::new(policy))
        }

        #[doc(hidden)]
        pub fn boxed_policy(mut self, policy: Box<dyn daytank_model::EvictionPolicy>) -> Self {
            self.memory.policy = Some(policy);
            self
        }

        #[doc = concat!("Keeps ", $entry, "s in this tier, which serves the hits and may give any up.")]
        /// A budget still holds too, and then the policy chooses.
        pub fn memory_tier(self, tier: impl daytank_model::MemoryTier) -> Self {
            self.boxed_memory_tier(Box::new(tier))
        }

        #[doc(hidden)]
        pub fn boxed_memory_tier(mut self, tier: Box<dyn daytank_model::MemoryTier>) -> Self {
            // Only a cache with a budget weighs its entries, and is ready to lose them.
            self.memory.budget.get_or_insert_with(|| daytank_memory_cache::Budget::bytes(u64::MAX));
            self.memory.tier = Some(tier);
            self
        }

        #[doc = concat!("Forgets each ", $entry, " this long after it came in, however often it is read.")]
        #[doc = $time_to_live]
        pub fn time_to_live(mut self, span: std::time::Duration) -> Self {
            self.memory.time_to_live = Some(span);
            self
        }

        #[doc = concat!("Forgets each ", $entry, " this long after it came in or was last read.")]
        pub fn time_to_idle(mut self, span: std::time::Duration) -> Self {
            self.memory.time_to_idle = Some(span);
            self
        }

        #[doc = concat!("Makes room in memory for this many ", $entry, "s at once.")]
        pub fn initial_capacity(mut self, entries: usize) -> Self {
            self.memory.initial_capacity = entries;
            self
        }
    };
}

pub(crate) use memory_options;
