//! Daytank as its users meet it, on every database that is available.

mod accounts;
#[macro_use]
mod adoption;
#[cfg(feature = "tokio")]
mod asynchronous;
mod bounded;
mod chinook;
mod config;
mod conformance;
#[cfg(target_os = "linux")]
mod disks;
mod failures;
mod fixtures;
mod heap_sizes;
#[cfg(target_os = "linux")]
mod large_rows;
mod logging;
mod model_test;
mod models;
#[cfg(any(feature = "mariadb", feature = "mysql"))]
mod mysql;
mod objects;
mod operations;
mod outages;
mod queries;
mod reads;
#[cfg(all(feature = "client", feature = "server"))]
mod remote;
mod routes;
mod snapshots;
mod views;
mod watching;
mod writes;
