//! What a cache's memory weighs, and what it gives up.

mod heap_size;
mod policy;

pub use heap_size::{HeapSize, key_heap_size, serialized_heap_size};
pub use policy::{EntryId, EvictionPolicy, RemovalCause};
