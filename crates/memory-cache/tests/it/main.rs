//! The memory tier, through its public API.

mod budgets;
mod concurrency;
mod expiry;
mod footprint;
mod hit_ratios;
mod model;
mod owner;
mod policies;
