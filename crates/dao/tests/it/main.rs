//! The database layer against real databases.

mod object_store;
