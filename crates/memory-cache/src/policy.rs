//! The eviction policies that come with Daytank.

mod adaptive;
mod lru;
mod queue;

pub use adaptive::Adaptive;
pub use lru::Lru;
