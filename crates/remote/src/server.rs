//! The server: registered tables, queries and operations behind HTTP.

mod builder;
mod calls;
mod gate;
mod journal;
mod json;
mod json_row;
mod listen;
mod listing;
mod news;
mod once;
mod pins;
mod request;
mod routes;
mod table;
mod tls;
mod writes;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use daytank_manager::{Health, Manager, Transaction};
use daytank_model::{Error, ErrorKind, Receipts, Result, SourceTransaction};
use tokio::sync::{Semaphore, watch};

pub use self::builder::ServerBuilder;
pub use self::gate::Access;
use self::gate::Gate;
pub use self::listen::RunningServer;
use self::once::Upkeep;
use self::pins::Pins;
use self::table::Served;
use crate::wire::Format;

/// Serves tables, named queries and named operations to clients. Clones are the same server.
#[derive(Clone)]
pub struct Server(Arc<Core>);

/// The caches and the database behind a server.
pub trait Host: Send + Sync + 'static {
    /// The manager of the tables that are served.
    fn manager(&self) -> &Manager;
    /// Starts a transaction that any of those tables can write in.
    fn begin(&self) -> Result<Box<dyn SourceTransaction>>;
    /// Records how writes ended, in those transactions.
    fn receipts(&self) -> &dyn Receipts;
    /// How the caches stand, served or not.
    fn health(&self) -> Health {
        self.manager().health()
    }
    /// The statistics of the caches, in Prometheus's text format.
    fn metrics(&self) -> Result<Vec<u8>>;
}

type Query = Box<dyn Fn(Format, &[u8]) -> Result<Vec<u8>> + Send + Sync>;
type Operation = Box<dyn Fn(&mut Transaction, Format, &[u8]) -> Result<Vec<u8>> + Send + Sync>;

struct Core {
    host: Box<dyn Host>,
    /// Tells this run from every other, since a position in a journal means nothing elsewhere.
    run: u64,
    tables: Vec<Arc<dyn Served>>,
    queries: Vec<(String, Query)>,
    operations: Vec<(String, Operation)>,
    gate: Gate,
    tls: Option<tokio_rustls::TlsAcceptor>,
    allows_writes_outside_filters: bool,
    hides_filtered_keys: bool,
    timeout: Duration,
    max_connections: usize,
    /// One permit for each request under way.
    room: Arc<Semaphore>,
    /// Wakes the long polls.
    changed: watch::Sender<()>,
    pins: Arc<Pins>,
    upkeep: Upkeep,
    requests: AtomicU64,
    refusals: AtomicU64,
}

impl Server {
    /// The routes, to merge into an axum router or nest under a path of one. TLS, the limit on
    /// connections and shutdown are then the application's.
    ///
    /// # Errors
    /// The server has no token and was not built `without_token`. It cannot see what address the
    /// application listens on. Or it was built with `tls`, which routes cannot speak.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Result<axum::Router<S>> {
        if !self.0.gate.is_decided() {
            let message = "a mounted server needs a token, or without_token if the application checks callers itself";
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        if self.0.tls.is_some() {
            let message = "tls applies only to listen: build a mounted server without it, and let the application speak TLS";
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        Ok(routes::router(self.0.clone(), None))
    }

    /// Serves at an address such as `127.0.0.1:7878`, on threads of its own. A bare port means
    /// loopback, and port 0 picks a free one.
    ///
    /// # Errors
    /// The address cannot be bound, or is not loopback and the server has no token.
    pub fn listen(&self, address: impl fmt::Display) -> Result<RunningServer> {
        listen::start(self.0.clone(), &address.to_string())
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables: Vec<_> = self.0.tables.iter().map(|table| table.name()).collect();
        f.debug_struct("Server").field("tables", &tables).finish_non_exhaustive()
    }
}
