//! The eviction policies that come with Daytank.

mod lru;

pub use lru::Lru;
pub use lru::Lru as Adaptive;
