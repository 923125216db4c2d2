//! The test kit is tested too, since a fault that it fails to cause makes other tests pass.

mod child;
mod database;
mod proxy;
mod server;
