//! Daytank's database layer, on Diesel and r2d2. All SQL but the migrations is here.
//!
//! [`Database`] is the way in. It hands out implementations of the traits in `daytank-model`.

// A user of the client alone has no backend, and then nothing here can be reached.
#![cfg_attr(
    not(any(
        feature = "system-sqlite",
        feature = "postgres",
        feature = "mariadb",
        feature = "mysql"
    )),
    allow(unused)
)]
// Some shared parts serve only one or two of the backends.
#![cfg_attr(
    not(all(feature = "system-sqlite", feature = "postgres", feature = "mariadb")),
    allow(dead_code, unused_imports)
)]

#[doc(hidden)]
pub mod __private;
mod catalog;
mod change_log;
mod connection;
mod database;
mod dialect;
mod errors;
#[cfg(any(feature = "mariadb", feature = "mysql"))]
mod mysql;
mod object_store;
mod own_writes;
mod parse;
#[cfg(any(feature = "postgres", feature = "diesel-async"))]
mod postgres;
mod query;
mod reads;
mod receipts;
mod sql;
#[cfg(feature = "system-sqlite")]
mod sqlite;
mod table;
mod value;

pub use change_log::TriggerSql;
pub use connection::ConnectionSettings;
#[doc(hidden)]
pub use database::connection_of;
pub use database::{Database, PoolConnection, Triggers, sqlite_store};
pub use own_writes::OwnWrites;
#[cfg(feature = "diesel-async")]
pub use postgres::{AsyncPool, BlockingPg};
pub use query::CacheableQuery;
#[doc(hidden)]
pub use query::{PreparedQuery, query_key};
pub use table::{Cached, TableAccess};
