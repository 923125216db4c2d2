//! The memory tier, through its public API.

mod available_memory;
mod budgets;
mod concurrency;
mod custom_tiers;
mod expiry;
mod footprint;
mod hit_ratios;
mod model;
mod owner;
mod policies;
