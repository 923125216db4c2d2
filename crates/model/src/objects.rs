//! Stored objects, and the traits of the store that keeps them.

mod control;
mod memory_store;
mod object;
mod store;

pub use control::{LogEntry, LogPosition, SetControl, Tenure, WriteGuard, Written};
pub use memory_store::MemoryStore;
pub use object::{
    MAX_KEY_BYTES, MAX_SET_NAME_BYTES, MAX_VALUE_BYTES, ObjectChange, ObjectMeta, ObjectSummary,
    StoreOrder, StoreUsage, StoredObject,
};
pub use store::ObjectStore;
