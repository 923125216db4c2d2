use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use daytank_manager::{Health, Manager, TableCache};
use daytank_model::{Printer, Receipts, Result, Row, SourceTransaction};
use daytank_remote::{Access, Host, Server};
use daytank_stats_printer::PrometheusPrinter;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Daytank, Transaction};

/// The settings of a [`Server`], which exposes only what is registered here.
#[derive(Debug)]
#[must_use = "a builder does nothing until `build` is called"]
pub struct ServerBuilder(daytank_remote::ServerBuilder);

struct Hosted {
    cache: Daytank,
    receipts: Arc<dyn Receipts>,
}

impl Daytank {
    /// Starts to build a server of this database's caches. This needs the `server` feature.
    ///
    #[doc = crate::example::begin!()]
    /// let accounts = cache.table::<Account>().watch().build()?;
    /// let server = cache.server().table(&accounts).token("secret", Access::ReadWrite).build()?;
    /// let running = server.listen("127.0.0.1:0")?;
    /// # #[cfg(feature = "client")] {
    ///
    /// // In another process:
    /// let url = format!("http://{}", running.address());
    /// let near = Client::builder().server(url).token("secret").build()?.table::<Account>().build()?;
    /// near.update(&2, |account| account.balance += 5)?;
    /// assert_eq!(accounts.get(&2)?.unwrap().balance, 5);
    /// # }
    #[doc = crate::example::end!()]
    pub fn server(&self) -> ServerBuilder {
        let host = Hosted { cache: self.clone(), receipts: self.database.receipts() };
        ServerBuilder(daytank_remote::ServerBuilder::new(host))
    }
}

impl ServerBuilder {
    /// Lets callers read and write a table. It must be watched, or else have [`Loading::Off`](crate::Loading::Off).
    /// The JSON routes use the model's serde derives, but a client gets every field, skipped or not.
    pub fn table<R>(self, table: &TableCache<R>) -> Self
    where
        R: Row<Key: Serialize + DeserializeOwned, IndexValue: DeserializeOwned>
            + Serialize
            + DeserializeOwned,
    {
        Self(self.0.table(table, Access::ReadWrite))
    }

    /// Lets callers read a table, and change it only through operations.
    pub fn read_only_table<R>(self, table: &TableCache<R>) -> Self
    where
        R: Row<Key: Serialize + DeserializeOwned, IndexValue: DeserializeOwned>
            + Serialize
            + DeserializeOwned,
    {
        Self(self.0.table(table, Access::ReadOnly))
    }

    /// Lets callers run a query by name. `query` turns their argument into a
    /// [`QueryCache::load`](crate::QueryCache::load), on a query cache that is watched.
    pub fn query<A: DeserializeOwned, T: Serialize>(
        self,
        name: &str,
        query: impl Fn(A) -> Result<Arc<[T]>> + Send + Sync + 'static,
    ) -> Self {
        Self(self.0.query(name, query))
    }

    /// Lets callers with write access run `operation` by name, in one transaction. An error rolls it
    /// back, and its kind and message reach the caller.
    ///
    /// A call that is sent again commits at most once, but may run more than once. So `operation`
    /// should do nothing outside its transaction.
    pub fn operation<A: DeserializeOwned, T: Serialize>(
        self,
        name: &str,
        operation: impl Fn(&mut Transaction<'_>, A) -> Result<T> + Send + Sync + 'static,
    ) -> Self {
        Self(
            self.0
                .operation(name, move |open, argument| operation(&mut Transaction(open), argument)),
        )
    }

    /// Accepts this bearer token. Call it once for each. With none, the server listens only on loopback.
    pub fn token(self, token: impl Into<String>, access: Access) -> Self {
        Self(self.0.token(token.into(), access))
    }

    /// Gives this access to callers with no valid token: on loopback, or behind the checks of an
    /// application that mounts [`Server::router`].
    pub fn without_token(self, access: Access) -> Self {
        Self(self.0.without_token(access))
    }

    /// Has [`Server::listen`] speak TLS, with the certificate chain and the private key in these PEM files.
    /// [`Server::router`] then refuses to mount.
    pub fn tls(self, certificates: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self(self.0.tls(certificates.into(), key.into()))
    }

    /// Lets callers insert rows that fail their model's filter, and change rows so that they do, as a
    /// soft delete does. Without this, such a write is denied.
    pub fn allow_writes_outside_filters(self) -> Self {
        Self(self.0.allow_writes_outside_filters())
    }

    /// Keeps from clients the keys of rows that a model's filter hides. When such a row changes, or
    /// any row of that table is deleted, they drop the table and load it again.
    pub fn hide_filtered_keys(self) -> Self {
        Self(self.0.hide_filtered_keys())
    }

    /// Waits this long for a caller to send or to read, and for the work on one request. The default
    /// is 30 seconds.
    pub fn timeout(self, limit: Duration) -> Self {
        Self(self.0.timeout(limit))
    }

    /// Refuses connections, and requests under way, beyond this many. The default is 4,096.
    pub fn max_connections(self, count: usize) -> Self {
        Self(self.0.max_connections(count))
    }

    /// Checks the settings and the tables.
    pub fn build(self) -> Result<Server> {
        self.0.build()
    }
}

impl Host for Hosted {
    fn manager(&self) -> &Manager {
        &self.cache.manager
    }

    fn begin(&self) -> Result<Box<dyn SourceTransaction>> {
        self.cache.database.begin()
    }

    fn receipts(&self) -> &dyn Receipts {
        &*self.receipts
    }

    fn health(&self) -> Health {
        self.cache.health()
    }

    fn metrics(&self) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        PrometheusPrinter::default().print(&self.cache.stats(), &mut text).map(|()| text)
    }
}
