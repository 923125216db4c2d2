use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};

/// How many connections to keep, and how long to wait for them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConnectionSettings {
    /// The most connections in a pool that Daytank opens.
    pub pool_size: u32,
    /// How long to wait for a connection, new or pooled.
    pub connection_timeout: Duration,
    /// How long to wait for a statement's answer, or for SQLite's write lock.
    pub statement_timeout: Duration,
    /// Whether connections of an r2d2 pool may be kept from the application, if it has said.
    #[doc(hidden)]
    pub reserves_connections: Option<bool>,
}

impl Default for ConnectionSettings {
    fn default() -> Self {
        Self {
            pool_size: 10,
            connection_timeout: Duration::from_secs(5),
            statement_timeout: Duration::from_secs(30),
            reserves_connections: None,
        }
    }
}

impl ConnectionSettings {
    pub(super) fn check(&self) -> Result<()> {
        const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        let sane = |wait: Duration| !wait.is_zero() && wait <= YEAR;
        let problem = if !(1..=10_000).contains(&self.pool_size) {
            "pool_size must be between 1 and 10,000"
        } else if !sane(self.connection_timeout) {
            "connection_timeout must be above zero and at most a year"
        } else if !sane(self.statement_timeout) {
            "statement_timeout must be above zero and at most a year"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Configuration, problem))
    }
}
