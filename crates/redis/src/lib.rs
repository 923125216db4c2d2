//! Daytank's object store on Redis, Valkey and Redis Cluster.
//!
//! Each call is one run of a script, `set.lua`, on the keys of one set. So it is atomic, and a
//! cluster serves it from one node.

mod builder;
mod errors;
mod node;
mod servers;
mod set;
mod store;
mod tls;

pub use builder::RedisStoreBuilder;
pub use store::{RedisStore, redis_store};
