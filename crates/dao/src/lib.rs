//! Daytank's database layer, on Diesel and r2d2. All SQL but the migrations is here.
//!
//! [`Database`] is the way in. It hands out implementations of the traits in `daytank-model`.

// A user of the client alone has no backend, and then nothing here can be reached.
#![cfg_attr(not(any(feature = "sqlite", feature = "postgres", feature = "mariadb")), allow(unused))]

mod change_log;
mod connection;
mod database;
mod dialect;
mod errors;
#[cfg(feature = "mariadb")]
mod mariadb;
mod object_store;
#[cfg(feature = "postgres")]
mod postgres;
mod query;
mod receipts;
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
mod table;

pub use change_log::TriggerSql;
pub use connection::ConnectionSettings;
#[doc(hidden)]
pub use connection::connection_of;
pub use database::{Database, PoolConnection};
pub use object_store::sqlite_store;
pub use query::CacheableQuery;
#[doc(hidden)]
pub use query::{PreparedQuery, query_key};
pub use table::{Cached, TableAccess};

/// What the derive's output refers to. Not part of the public API.
#[doc(hidden)]
pub mod __private {
    #[cfg(feature = "mariadb")]
    pub use diesel::mariadb::Mariadb;
    #[cfg(feature = "postgres")]
    pub use diesel::pg::Pg;
    #[cfg(feature = "sqlite")]
    pub use diesel::sqlite::Sqlite;

    pub use daytank_model::row_codec::*;
    pub use daytank_model::{Either, HeapSize, Index, NoIndex, Result, Row};
    pub use diesel;

    pub use crate::__each_backend as each_backend;
    pub use crate::Cached;
    pub use crate::dialect::Dialect;
    pub use crate::sql::Param;
    pub use crate::table::field::{BindField, ReadField, Version, build, convert};
    pub use crate::table::mapping::{IndexSearch, Mapping, Mappings, ReadRow, WriteRow};
    pub use crate::table::probe::*;
    pub use crate::table::shape::{Column, Role, Shape};
}
