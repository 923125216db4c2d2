//! Daytank's caches. This crate knows only the traits in `daytank-model`: no SQL and no sockets.

mod call_log;
mod flight;
mod objects;

pub use objects::{
    Bincode, MessagePack, ObjectCache, ObjectCacheBuilder, ObjectEviction, ObjectSets,
};
