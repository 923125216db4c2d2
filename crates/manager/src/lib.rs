//! Daytank's caches. This crate knows only the traits in `daytank-model`: no SQL and no sockets.

mod call_log;
mod flight;
