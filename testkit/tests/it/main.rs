//! The test kit is tested too, since a fault that it fails to cause makes other tests pass.

mod child;
mod database;
#[cfg(feature = "postgres")]
mod postgres;
mod proxy;
