//! The caches over sources and stores on the heap.

mod in_flight;
mod memory_tiers;
mod mock_log;
mod mock_table;
mod objects;
mod queries;
#[cfg(target_os = "linux")]
mod release;
mod table_memory;
mod tables;
