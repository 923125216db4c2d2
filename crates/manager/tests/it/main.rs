//! The caches over sources and stores on the heap.

mod mock_table;
mod objects;
mod queries;
mod table_memory;
mod tables;
