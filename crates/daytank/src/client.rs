use std::hash::Hash;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use daytank_dao::Cached;
use daytank_manager::{Changes, DerivedBuilder, Health, Manager, TableBuilder, View};
use daytank_model::{Clock, Result, Statistics};
use daytank_remote::{Batch, ClientSettings};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::snapshot_file::SnapshotFile;

/// Near caches of the tables of a server. Open one for the process and clone it. This needs the
/// `client` feature.
///
/// Its tables are ordinary [`TableCache`](crate::TableCache)s, and are always watched.
#[derive(Clone, Debug)]
pub struct Client {
    remote: daytank_remote::Client,
    snapshot_file: Arc<SnapshotFile>,
}

/// The settings of a [`Client`].
#[derive(Debug, Default)]
#[must_use = "a builder does nothing until `build` is called"]
pub struct ClientBuilder {
    settings: ClientSettings,
    snapshot_file: Option<PathBuf>,
}

impl Client {
    /// A client of the server at this URL, with no token.
    pub fn new(url: impl Into<String>) -> Result<Self> {
        Self::builder().server(url).build()
    }

    /// Starts to build a client with other settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// Starts to build a near cache of a model's table. With [`Loading::Off`](crate::Loading::Off),
    /// every read goes to the server.
    pub fn table<R: Cached>(&self) -> TableBuilder<R> {
        let snapshot_file = self.snapshot_file.clone();
        self.remote.table(R::TABLE, Some(Box::new(move || snapshot_file.open())))
    }

    /// Starts a batch of writes that stand or fall together.
    pub fn batch(&self) -> Batch {
        self.remote.batch()
    }

    /// The rows of a query that the server registered. They are cached there, and not here.
    pub fn query<T: DeserializeOwned>(
        &self,
        name: &str,
        argument: impl Serialize,
    ) -> Result<Vec<T>> {
        self.remote.query(name, &argument)
    }

    /// Runs an operation that the server registered, at most once. This client's tables show what it
    /// wrote before this returns.
    pub fn operation<T: DeserializeOwned>(
        &self,
        name: &str,
        argument: impl Serialize,
    ) -> Result<T> {
        self.remote.operation(name, &argument)
    }

    /// Waits until every table shows everything that was committed before this call.
    pub fn sync(&self) -> Result<()> {
        self.remote.sync()
    }

    /// [`Daytank::view`](crate::Daytank::view), of the tables that the server holds wholly too.
    #[inline]
    pub fn view(&self) -> Result<View> {
        self.manager().view()
    }

    /// [`Daytank::view_within`](crate::Daytank::view_within).
    pub fn view_within(&self, limit: Duration) -> Result<View> {
        self.manager().view_within(limit)
    }

    /// [`Daytank::derived`](crate::Daytank::derived).
    pub fn derived<A: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        compute: impl Fn(&View, &A) -> Result<V> + Send + Sync + 'static,
    ) -> DerivedBuilder<A, V> {
        self.manager().derived(compute)
    }

    /// [`Daytank::changes`](crate::Daytank::changes).
    pub fn changes(&self) -> Result<(View, Changes)> {
        self.manager().changes()
    }

    /// How the near caches stand. This calls no server.
    pub fn health(&self) -> Health {
        self.manager().health()
    }

    /// The totals of every near cache. Their statements are calls to the server.
    pub fn stats(&self) -> Statistics {
        let mut statistics = Statistics::default();
        statistics.tables = self.manager().stats();
        statistics
    }

    pub(crate) fn manager(&self) -> &Manager {
        self.remote.manager()
    }
}

impl ClientBuilder {
    /// Adds a server, such as `https://cache.example:7878`. The client uses the first until it
    /// fails, and then the next. All must serve the same database.
    pub fn server(mut self, url: impl Into<String>) -> Self {
        self.settings.servers.push(url.into());
        self
    }

    /// Sends this bearer token.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.settings.token = Some(token.into());
        self
    }

    /// Trusts the certificates in this PEM file, in place of the public roots.
    pub fn root_certificates(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.root_certificates = Some(path.into());
        self
    }

    /// Waits this long for a server to answer, and sends a write whose reply was lost again for as
    /// long. The default is 10 seconds.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.settings.timeout = limit;
        self
    }

    /// Bounds the time from a commit in the database until reads here show it, for queries and for
    /// tables that set no bound of their own. The default is one second.
    pub fn max_staleness(mut self, bound: Duration) -> Self {
        self.settings.max_staleness = bound;
        self
    }

    /// Preloads on at most this many threads. The default is one for each core, up to four.
    pub fn threads(mut self, threads: usize) -> Self {
        self.settings.threads = threads;
        self
    }

    /// Takes the time for expiry and staleness from this clock, which a test can make a mock.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.settings.clock = clock;
        self
    }

    /// See [`DaytankBuilder::snapshot_file`](crate::DaytankBuilder::snapshot_file).
    pub fn snapshot_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.snapshot_file = Some(path.into());
        self
    }

    /// Checks the settings. No server is called until a table is built.
    pub fn build(self) -> Result<Client> {
        let snapshot_file = Arc::new(SnapshotFile::new(self.snapshot_file));
        Ok(Client { remote: daytank_remote::Client::new(self.settings)?, snapshot_file })
    }
}
