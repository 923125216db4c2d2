//! Database tables and computed objects in memory, for Diesel applications.
//!
//! A table that you [watch](TableBuilder::watch) is never quietly stale. It shows a commit by any
//! program within a bound that you set, and when that cannot be confirmed, a read goes to the
//! database or fails. **A table that is not watched has no such bound:** it sees only the writes
//! that are made through the same [`Daytank`].
//!
//! ```
//! use daytank::{Cached, Daytank};
//! use diesel::prelude::*;
//!
//! diesel::table! { accounts (id) { id -> BigInt, balance -> BigInt } }
//!
//! #[derive(Queryable, Cached)]
//! struct Account {
//!     id: i64,
//!     balance: i64,
//! }
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("bank.db");
//! let cache = Daytank::sqlite(&path)?;
//! # let mut other_program = SqliteConnection::establish(path.to_str().unwrap())?;
//! # diesel::connection::SimpleConnection::batch_execute(&mut other_program, "
//! #     PRAGMA busy_timeout = 60000;
//! #     CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance BIGINT NOT NULL);
//! #     INSERT INTO accounts VALUES (42, 100)")?;
//! cache.install_triggers::<Account>()?;
//! let accounts = cache.table::<Account>().watch().build()?;
//! assert_eq!(accounts.get(&42)?.unwrap().balance, 100);
//!
//! diesel::sql_query("UPDATE accounts SET balance = 70").execute(&mut other_program)?;
//! cache.sync()?; // without this, the write shows within a second
//! assert_eq!(accounts.get(&42)?.unwrap().balance, 70);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | Start at |
//! |---|---|
//! | Read and write rows by key or by a column | [`Daytank::table`] and [`TableCache`] |
//! | Read several tables at one moment | [`Daytank::view`] |
//! | Cache the result of any Diesel query | [`Daytank::queries`] |
//! | Cache values that you compute | [`Daytank::objects`] |
//! | Keep your own pool and your Diesel writes | [`Daytank::from_pool`] and [`OwnWrites`] |
//! | Check that the caches are current | [`Daytank::health`] and [`Daytank::stats`] |
//!
//! The repository's `docs` folder has the manual, which starts with `docs/tutorial.md`.

#[cfg(feature = "tokio")]
mod asynchronous;
mod builder;
#[cfg(feature = "client")]
mod client;
mod config;
mod example;
pub mod extend;
mod handle;
mod objects;
mod queries;
#[cfg(feature = "server")]
mod server;
mod snapshot_file;
mod transaction;
mod views;
mod watching;

#[cfg(feature = "tokio")]
pub use asynchronous::Async;
pub use builder::DaytankBuilder;
#[cfg(feature = "client")]
pub use client::{Client, ClientBuilder};
pub use config::Config;
pub use daytank_dao::sqlite_store;
#[cfg(any(feature = "deadpool", feature = "bb8"))]
pub use daytank_dao::{AsyncPool, BlockingPg};
pub use daytank_dao::{CacheableQuery, Cached, OwnWrites, PoolConnection, TriggerSql};
pub use daytank_derive::{Cached, Embedded, HeapSize};
pub use daytank_manager::{Bincode, MessagePack, ObjectCache, ObjectCacheBuilder, ObjectEviction};
pub use daytank_manager::{
    Change, Changes, Derived, DerivedBuilder, Ordered, Step, TableView, View,
};
pub use daytank_manager::{Explanation, TableRead};
pub use daytank_manager::{
    Health, LoadState, Loading, Progress, RowIter, Rows, RowsIntoIter, TableBuilder, TableCache,
    TableTransaction, Verification,
};
pub use daytank_memory_cache::{Adaptive, AvailableMemory, Budget, Lru, Unit};
pub use daytank_model::{
    Clock, Conflict, Error, ErrorKind, HeapSize, Index, IndexPart, KeyStats, Lookup, MemoryStore,
    ObjectStats, ObjectStore, RemovalCause, Result, Row, StatementKind, StatementStats, Statistics,
    TableStats,
};
#[cfg(feature = "redis")]
pub use daytank_redis::{RedisStore, RedisStoreBuilder, redis_store};
#[cfg(feature = "server")]
pub use daytank_remote::{Access, RunningServer, Server};
#[cfg(feature = "client")]
pub use daytank_remote::{Batch, BatchOutcome};
pub use daytank_stats_printer::{JsonPrinter, PrometheusPrinter, TextPrinter};
pub use handle::Daytank;
pub use queries::{QueryCache, QueryCacheBuilder};
#[cfg(feature = "server")]
pub use server::ServerBuilder;
pub use transaction::Transaction;

#[doc(hidden)]
pub use daytank_dao::__private;
