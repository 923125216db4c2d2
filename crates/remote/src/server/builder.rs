use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use daytank_manager::{TableCache, Transaction};
use daytank_model::{Error, ErrorKind, Result, Row};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, watch};

use super::gate::{Access, Gate};
use super::pins::Pins;
use super::table::{Served, Table};
use super::{Core, Host, Operation, Query, Server, tls};
use crate::{limits, wire};

/// The settings of a [`Server`]. The `daytank` crate's builder describes each.
#[must_use = "a builder does nothing until `build` is called"]
pub struct ServerBuilder {
    host: Box<dyn Host>,
    tables: Vec<Result<Arc<dyn Served>>>,
    queries: Vec<(String, Query)>,
    operations: Vec<(String, Operation)>,
    tokens: Vec<(String, Access)>,
    anonymous: Option<Access>,
    tls: Option<(PathBuf, PathBuf)>,
    allows_writes_outside_filters: bool,
    hides_filtered_keys: bool,
    timeout: Duration,
    max_connections: usize,
    changed: watch::Sender<()>,
    pins: Arc<Pins>,
    takes_writes: bool,
}

impl ServerBuilder {
    /// A server that exposes nothing yet.
    pub fn new(host: impl Host) -> Self {
        Self {
            host: Box::new(host),
            tables: Vec::new(),
            queries: Vec::new(),
            operations: Vec::new(),
            tokens: Vec::new(),
            anonymous: None,
            tls: None,
            allows_writes_outside_filters: false,
            hides_filtered_keys: false,
            timeout: Duration::from_secs(30),
            max_connections: 4096,
            changed: watch::Sender::new(()),
            pins: Arc::default(),
            takes_writes: false,
        }
    }

    /// Exposes a table, which callers may write if `access` allows it.
    pub fn table<R>(mut self, table: &TableCache<R>, access: Access) -> Self
    where
        R: Row<Key: Serialize + DeserializeOwned, IndexValue: DeserializeOwned>
            + Serialize
            + DeserializeOwned,
    {
        let table =
            Table::new(self.host.manager(), table, access, self.changed.clone(), self.pins.clone());
        self.takes_writes |= access == Access::ReadWrite;
        self.tables.push(table.map(|table| Arc::new(table) as _));
        self
    }

    /// Exposes a function that reads.
    pub fn query<A: DeserializeOwned, T: Serialize>(
        mut self,
        name: &str,
        query: impl Fn(A) -> Result<Arc<[T]>> + Send + Sync + 'static,
    ) -> Self {
        let what = format!("the argument of {name:?}");
        let run: Query =
            Box::new(move |format, input| format.encode(&*query(format.decode(input, &what)?)?));
        self.queries.push((name.to_owned(), run));
        self
    }

    /// Exposes a function that runs in one transaction.
    pub fn operation<A: DeserializeOwned, T: Serialize>(
        mut self,
        name: &str,
        operation: impl Fn(&mut Transaction, A) -> Result<T> + Send + Sync + 'static,
    ) -> Self {
        let what = format!("the argument of {name:?}");
        let run: Operation = Box::new(move |transaction, format, input| {
            format.encode(&operation(transaction, format.decode(input, &what)?)?)
        });
        self.takes_writes = true;
        self.operations.push((name.to_owned(), run));
        self
    }

    /// Accepts a bearer token.
    pub fn token(mut self, token: String, access: Access) -> Self {
        self.tokens.push((token, access));
        self
    }

    /// Gives callers with no token this access.
    pub fn without_token(mut self, access: Access) -> Self {
        self.anonymous = Some(access);
        self
    }

    /// Speaks TLS, with the certificate chain and the key in these PEM files.
    pub fn tls(mut self, certificates: PathBuf, key: PathBuf) -> Self {
        self.tls = Some((certificates, key));
        self
    }

    /// Lets callers store rows that fail their model's filter.
    pub fn allow_writes_outside_filters(mut self) -> Self {
        self.allows_writes_outside_filters = true;
        self
    }

    /// Tells clients only the keys of rows that pass their model's filter.
    pub fn hide_filtered_keys(mut self) -> Self {
        self.hides_filtered_keys = true;
        self
    }

    /// Limits each wait for a caller, and the work on each request.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// Limits open connections, and requests under way.
    pub fn max_connections(mut self, count: usize) -> Self {
        self.max_connections = count;
        self
    }

    /// Checks the settings.
    pub fn build(self) -> Result<Server> {
        let tables = self.tables.into_iter().collect::<Result<Vec<_>>>()?;
        check_names("table", tables.iter().map(|table| table.topic()))?;
        check_names("query", self.queries.iter().map(|(name, _)| &**name))?;
        check_names("operation", self.operations.iter().map(|(name, _)| &**name))?;
        limits::check_timeout(self.timeout)?;
        if !(1..=1_000_000).contains(&self.max_connections) {
            return Err(Error::new(
                ErrorKind::Configuration,
                "max_connections must be between 1 and 1,000,000",
            ));
        }
        tables.iter().for_each(|table| warn_of_disclosures(&**table, self.hides_filtered_keys));
        // Creating the table resets every cache on SQLite, which is best done before any client comes.
        // If it fails, each write tries again and reports why.
        if self.takes_writes {
            let _ = self.host.receipts().maintain(0);
        }
        Ok(Server(Arc::new(Core {
            host: self.host,
            run: wire::unique()?,
            tables,
            queries: self.queries,
            operations: self.operations,
            gate: Gate::new(self.tokens, self.anonymous)?,
            tls: self
                .tls
                .map(|(certificates, key)| tls::acceptor(&certificates, &key))
                .transpose()?,
            allows_writes_outside_filters: self.allows_writes_outside_filters,
            hides_filtered_keys: self.hides_filtered_keys,
            timeout: self.timeout,
            max_connections: self.max_connections,
            room: Arc::new(Semaphore::new(self.max_connections)),
            changed: self.changed,
            pins: self.pins,
            upkeep: Default::default(),
            requests: 0.into(),
            refusals: 0.into(),
        })))
    }
}

/// Says what a model seems to keep from callers, and does not.
fn warn_of_disclosures(table: &dyn Served, hides_filtered_keys: bool) {
    let (name, fields) = (table.name(), table.hidden_fields());
    if table.has_filter() && !hides_filtered_keys {
        log::warn!(
            "{name:?}: clients hear the keys of changed rows that its filter hides; if those are \
             secret, build the server with hide_filtered_keys"
        );
    }
    if !fields.is_empty() {
        log::warn!(
            "{name:?}: the fields {fields:?} are hidden from JSON alone, and any caller can read \
             them as a client; if they are secret, serve a model without them"
        );
    }
}

fn check_names<'a>(what: &str, mut names: impl Iterator<Item = &'a str>) -> Result<()> {
    let mut seen = HashSet::new();
    names.find(|name| !seen.insert(*name)).map_or(Ok(()), |name| {
        let name = name.split('\0').next().unwrap_or_default();
        Err(Error::new(
            ErrorKind::Configuration,
            format!("the {what} {name:?} is registered twice"),
        ))
    })
}

impl fmt::Debug for ServerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerBuilder").finish_non_exhaustive()
    }
}
