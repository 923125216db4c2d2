//! What each process is told to be.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use daytank::Loading;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

/// The processes of a run. One that is killed is replaced by another in the same role.
pub(super) const CAST: [Role; 8] = {
    use Role::*;
    [Server, Server, Direct, Direct, Direct, Client, Client, PlainSql]
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub(super) enum Role {
    /// Caches the database.
    #[default]
    Direct,
    /// Caches the database, and serves that cache to the clients too.
    Server,
    /// Knows only the servers.
    Client,
    /// Writes with no cache.
    PlainSql,
    /// The parent process, which makes the faults.
    Director,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Plan {
    pub(super) role: Role,
    /// Its place in [`CAST`].
    pub(super) place: usize,
    /// How many processes had that place before.
    pub(super) life: usize,
    pub(super) seed: u64,
    pub(super) pause_ms: u64,
    /// The database, or for a client the servers.
    pub(super) urls: Vec<String>,
    pub(super) token: String,
    pub(super) snapshot_file: PathBuf,
}

/// How a process sets up its cache.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) loading: Loading,
    pub(super) limit: Option<Limit>,
    pub(super) snapshots: bool,
    pub(super) max_staleness: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Limit {
    Entries(u64),
    Bytes(u64),
}

impl Plan {
    /// Differs for every process of a run, and is never zero.
    pub(super) fn number(&self) -> usize {
        self.life * CAST.len() + self.place + 1
    }

    /// One of this process's streams of random numbers.
    pub(super) fn rng(&self, stream: u64) -> Rng {
        let base = Rng::with_seed(self.seed).u64(..);
        Rng::with_seed(base ^ ((self.number() as u64) << 8) ^ stream).fork()
    }

    /// Strategies go round in turn, so that even a short run has them all.
    pub(super) fn settings(&self) -> Settings {
        let mut rng = self.rng(0);
        let turn = (self.seed % 1000) as usize + self.place + self.life;
        let loading = Loading::ALL[turn % Loading::ALL.len()];
        let limits = [None, None, Some(Limit::Entries(20)), Some(Limit::Bytes(10 << 10))];
        Settings {
            loading,
            limit: limits[rng.usize(..limits.len())],
            snapshots: loading != Loading::Off && rng.u8(..4) > 0,
            max_staleness: Duration::from_millis(250 << rng.u8(..3)),
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}-{}.{}", self.role, self.place, self.life)
    }
}
