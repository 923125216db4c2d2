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

/// The place that reaches PostgreSQL through PgBouncer.
pub(super) const POOLED: usize = 3;
/// The place that has `serve_stale_for`, where the database is a server.
pub(super) const SERVING_STALE: usize = 4;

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
    pub(super) is_pooled: bool,
    pub(super) serves_stale: bool,
}

/// How a process sets up its cache.
#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) loading: Loading,
    pub(super) limit: Option<Limit>,
    pub(super) snapshots: bool,
    pub(super) max_staleness: Duration,
    pub(super) serve_stale_for: Option<Duration>,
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

    /// The process that takes its place after a kill.
    pub(super) fn successor(&self) -> Self {
        Self { life: self.life + 1, ..self.clone() }
    }

    /// Whether the run is after many operations, and so dawdles less.
    pub(super) fn is_fast(&self) -> bool {
        self.pause_ms == 0
    }

    /// One of this process's streams of random numbers.
    pub(super) fn rng(&self, stream: u64) -> Rng {
        let base = Rng::with_seed(self.seed).u64(..);
        Rng::with_seed(base ^ ((self.number() as u64) << 8) ^ stream).fork()
    }

    /// Every other process holds its tables whole. For the rest, strategies go round in turn.
    pub(super) fn settings(&self) -> Settings {
        let mut rng = self.rng(0);
        let turn = (self.seed % 1000) as usize + self.place + self.life;
        let limits = [None, Some(Limit::Entries(20)), Some(Limit::Bytes(10 << 10))];
        let (loading, limit) = match turn % 4 {
            _ if (self.role == Role::Server || self.serves_stale) && self.has_whole_servers() => {
                (Loading::Full, None)
            }
            0 => (Loading::Full, None),
            2 => (Loading::Background, None),
            _ => (Loading::ALL[turn / 2 % Loading::ALL.len()], limits[rng.usize(..limits.len())]),
        };
        // Stale rows can be served only if some are held.
        let loading =
            if self.serves_stale && loading == Loading::Off { Loading::Lazy } else { loading };
        let max_staleness = if self.serves_stale { 250 } else { 250 << rng.u8(..3) };
        Settings {
            loading,
            limit,
            snapshots: loading != Loading::Off && rng.u8(..4) > 0,
            max_staleness: Duration::from_millis(max_staleness),
            serve_stale_for: self.serves_stale.then_some(Duration::from_secs(2)),
        }
    }

    /// Whether its tables are wholly held once they have loaded.
    pub(super) fn holds_whole_tables(&self) -> bool {
        let Settings { loading, limit, .. } = self.settings();
        matches!(loading, Loading::Full | Loading::Background)
            && limit.is_none()
            && (self.role != Role::Client || self.has_whole_servers())
    }

    pub(super) fn may_clear(&self) -> bool {
        self.role != Role::Server || !self.has_whole_servers()
    }

    /// A client owes one moment only if its servers do, which they always do under an odd seed.
    fn has_whole_servers(&self) -> bool {
        self.seed % 2 == 1
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}-{}.{}", self.role, self.place, self.life)
    }
}
