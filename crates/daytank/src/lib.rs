//! Database tables and computed objects in memory for Diesel applications: ready at once after a
//! start, bounded in size, and never quietly stale.
//!
//! ```
//! use daytank::{Cached, Daytank};
//! use diesel::prelude::*;
//!
//! diesel::table! { positions (id) { id -> BigInt, account -> Text, amount -> BigInt } }
//!
//! #[derive(Clone, Queryable, Cached)]
//! struct Position {
//!     id: i64,
//!     #[daytank(index)]
//!     account: String,
//!     amount: i64,
//! }
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("app.db");
//! # diesel::sql_query("CREATE TABLE positions (id INTEGER PRIMARY KEY, account TEXT, amount INT)")
//! #     .execute(&mut SqliteConnection::establish(path.to_str().unwrap())?)?;
//! let cache = Daytank::sqlite(path)?;
//! let positions = cache.table::<Position>().build()?;
//!
//! positions.insert(&Position { id: 42, account: "acct-7".into(), amount: 5 })?;
//! positions.update(&42, |position| position.amount += 10)?;
//! assert_eq!(positions.get_by(Position::BY_ACCOUNT, "acct-7")?[0].amount, 15);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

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
    Clock, Conflict, Error, ErrorKind, HeapSize, Index, IndexPart, IndexRange, KeyStats, Lookup,
    MemoryStore, ObjectStats, ObjectStore, Prefix, RemovalCause, Result, Row, StatementKind,
    StatementStats, Statistics, TableStats,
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
