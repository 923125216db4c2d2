//! Notices what the application commits with plain Diesel.

mod listeners;
mod observer;
mod statement;

pub(crate) use listeners::listen;
pub use observer::OwnWrites;
pub(crate) use observer::unreported;
