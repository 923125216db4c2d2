//! The client: table caches whose source and change feed are a server.

mod batch;
mod feed;
mod link;
mod pinned;
mod servers;
mod table;
mod transport;
mod trust;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use daytank_manager::{Manager, ManagerSettings, OpenStore, TableBuilder, TableParts};
use daytank_model::{ChangeFeed, Clock, Error, ErrorKind, Result, Row};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::batch::{Batch, BatchOutcome};
use self::feed::Feed;
use self::link::Link;
use self::servers::Servers;
use self::table::RemoteTable;
use crate::wire::{Answer, Bytes, Call, Format};

/// A connection to one or more servers of the same database. Clones are the same client.
#[derive(Clone)]
pub struct Client(Arc<Link>);

/// The settings of a [`Client`]. The `daytank` crate's builder describes each.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClientSettings {
    /// The URLs of the servers, in the order to try them.
    pub servers: Vec<String>,
    /// The bearer token.
    pub token: Option<String>,
    /// A PEM file of the certificates to trust, in place of the public roots.
    pub root_certificates: Option<PathBuf>,
    /// Limits each wait for a server.
    pub timeout: Duration,
    /// The bound for queries, and for tables that set none.
    pub max_staleness: Duration,
    /// How many threads preload.
    pub threads: usize,
    /// The time source for expiry and leases.
    pub clock: Clock,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            token: None,
            root_certificates: None,
            timeout: Duration::from_secs(10),
            max_staleness: Duration::from_secs(1),
            threads: ManagerSettings::default().threads.min(4),
            clock: Clock::system(),
        }
    }
}

impl Client {
    /// Checks the settings. No server is called until a table is built.
    pub fn new(settings: ClientSettings) -> Result<Self> {
        let servers = Arc::new(Servers::new(&settings)?);
        let mut manager = ManagerSettings::default();
        (manager.threads, manager.clock) = (settings.threads, settings.clock);
        manager.feed = Some(Arc::new(Feed(servers.clone())));
        manager.pushed = true;
        Ok(Self(Arc::new(Link::new(servers, Manager::new(manager)?, settings.max_staleness))))
    }

    /// The manager of this client's caches.
    pub fn manager(&self) -> &Manager {
        &self.0.manager
    }

    /// Starts to build a near cache of the table with this name.
    pub fn table<R: Row>(&self, name: &str, snapshot_store: Option<OpenStore>) -> TableBuilder<R> {
        let (link, name) = (self.0.clone(), name.to_owned());
        let parts = move || RemoteTable::open(link, &name, snapshot_store);
        self.0.manager.table(parts).max_staleness(self.0.max_staleness)
    }

    /// The source, writer and keys of a table, and the feed that goes with them.
    pub fn parts<R: Row>(&self, name: &str) -> Result<(TableParts<R>, Arc<dyn ChangeFeed>)> {
        Ok((RemoteTable::open(self.0.clone(), name, None)?, Arc::new(Feed(self.0.servers.clone()))))
    }

    /// Waits until reads show everything that was committed before this call.
    pub fn sync(&self) -> Result<()> {
        self.0.sync()
    }

    /// Starts a batch of writes.
    pub fn batch(&self) -> Batch {
        Batch::new(self.0.clone())
    }

    /// Runs a named query.
    pub fn query<T: DeserializeOwned>(
        &self,
        name: &str,
        argument: &impl Serialize,
    ) -> Result<Vec<T>> {
        let input = Bytes(Format::MessagePack.encode(argument)?);
        let max_staleness_micros = micros(self.0.max_staleness);
        result(name, self.0.read(Call::Query { name: name.into(), max_staleness_micros, input })?)
    }

    /// Runs a named operation.
    pub fn operation<T: DeserializeOwned>(
        &self,
        name: &str,
        argument: &impl Serialize,
    ) -> Result<T> {
        let input = Bytes(Format::MessagePack.encode(argument)?);
        let answer = self.0.operate(|attempt| Call::Operation {
            attempt,
            name: name.into(),
            input: input.clone(),
        })?;
        result(name, answer).map_err(|cause| {
            Error::with_cause(
                ErrorKind::UnknownOutcome,
                "the operation took effect, but its result cannot be read",
                cause,
            )
        })
    }
}

fn result<T: DeserializeOwned>(name: &str, answer: Answer) -> Result<T> {
    let Answer::Bytes(bytes) = answer else { return Err(unexpected()) };
    Format::MessagePack.decode(&bytes, &format!("the result of {name:?}"))
}

fn micros(span: Duration) -> u64 {
    span.as_micros().try_into().unwrap_or(u64::MAX)
}

fn unexpected() -> Error {
    Error::new(ErrorKind::Encoding, "the server's answer does not fit the call")
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl fmt::Debug for ClientSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientSettings").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
