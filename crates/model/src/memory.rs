//! What a cache's memory weighs, where it is kept, and what it gives up.

mod heap_size;
mod policy;
mod tier;

pub use heap_size::{HeapSize, key_heap_size, serialized_heap_size};
pub use policy::{EntryId, EvictionPolicy, RemovalCause};
pub use tier::{MemoryTier, TierEntry};
