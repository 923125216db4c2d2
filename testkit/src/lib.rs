//! Throwaway databases, a faulty network and child processes for tests and benchmarks.
//!
//! This crate knows no other Daytank crate, so what it reports is an independent witness. It
//! panics where a library would return an error, since its callers could only unwrap.
//!
//! ```
//! use daytank_testkit::{TestDatabase, backends};
//!
//! for backend in backends() {
//!     let database = TestDatabase::new(backend);
//!     database.execute("CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (1), (2)");
//!     assert_eq!(database.integer("SELECT sum(n) FROM t"), 3);
//! }
//! ```

mod backend;
mod child;
mod connection;
mod database;
mod mutations;
#[cfg(unix)]
mod pgbouncer;
mod proxy;
mod redis;
mod server;
mod sshd;

use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use self::redis::{RedisCluster, RedisServer, has_redis};
pub use backend::{Backend, backends};
pub use child::{ChildProcess, Role};
pub use connection::TestConnection;
pub use database::TestDatabase;
pub use mutations::for_each_mutation;
#[cfg(unix)]
pub use pgbouncer::PgBouncer;
pub use proxy::Proxy;
pub use server::{DatabaseServer, Durability, PostgresServer};
pub use sshd::SshServer;

/// How long a test waits for something that should happen at once. Only a failing test pays it.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds, and panics if it does not within [`DEADLINE`].
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "the condition did not hold within {DEADLINE:?}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// The folder of outside data that `DAYTANK_DATA` names. Where that is unset, this says that the
/// calling test is skipped.
pub fn data_dir() -> Option<PathBuf> {
    let Some(folder) = std::env::var_os("DAYTANK_DATA").filter(|folder| !folder.is_empty()) else {
        report_skip(std::thread::current().name().unwrap_or("a test"), "DAYTANK_DATA is not set");
        return None;
    };
    let folder = PathBuf::from(folder);
    assert!(folder.is_dir(), "DAYTANK_DATA names {}, which is not a folder", folder.display());
    Some(folder)
}

/// Something that a test needs. Without it, this says that the calling test is skipped, or with
/// `DAYTANK_ALL_BACKENDS` set, panics.
pub fn required<T>(found: Option<T>, otherwise: &str) -> Option<T> {
    if found.is_none() {
        let all_required = std::env::var_os("DAYTANK_ALL_BACKENDS").is_some();
        assert!(!all_required, "DAYTANK_ALL_BACKENDS is set, but {otherwise}");
        report_skip(std::thread::current().name().unwrap_or("a test"), otherwise);
    }
    found
}

/// One of the programs that come with the PostgreSQL server, such as `pg_dump`.
pub fn postgres_program(name: &str) -> PathBuf {
    Backend::Postgres.program(name)
}

fn report_skip(what: &str, reason: &str) {
    // The test harness would swallow `eprintln!` in a test that passes.
    let _ = writeln!(std::io::stderr(), "skipped {what}: {reason}");
}
