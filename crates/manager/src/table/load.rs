//! Brings rows into memory: misses, batches and scans.

mod keys;
mod loader;

pub(super) use loader::Loader;
