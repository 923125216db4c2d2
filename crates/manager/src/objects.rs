//! The object cache: values of any type under string keys, in memory while they fit and in a store
//! beyond that.
//!
//! One rule keeps it safe from a kill: the store never has a value that a finished call replaced or
//! removed. So an object that moves to memory can leave its row behind as a backup, and moves out
//! again without a write. A `put` or `remove` deals with that row before it returns.
//!
//! Memory is trusted only under a lease, which says that no other process has taken the set over,
//! or for a shared set that the others' writes have been heard of.

mod backing;
mod builder;
mod cache;
mod codecs;
mod computation;
mod envelope;
mod events;
mod key;
mod key_locks;
mod memory;
mod nonblocking;
mod ownership;
mod registry;
mod set;
mod sweeper;
mod writer;

pub use builder::ObjectCacheBuilder;
pub use cache::ObjectCache;
pub use codecs::{Bincode, MessagePack};
pub use events::ObjectEviction;
pub use nonblocking::{HeldObject, TurnToCompute};
pub use registry::ObjectSets;
