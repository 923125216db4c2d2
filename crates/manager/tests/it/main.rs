//! The caches over sources and stores on the heap.

mod objects;
