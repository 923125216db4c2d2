//! The database and the places of the cast, with what the director needs to disturb them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use daytank::Daytank;
use daytank_testkit::{Backend, DatabaseServer, Durability, PgBouncer, Proxy, TestDatabase};

use super::bank::{self, Account};
use super::plan::{CAST, POOLED, Plan, Role, SERVING_STALE};
use super::process::Process;
use super::replica::Replica;
use super::worker::{GO, READY};
use crate::connection::AnyConnection;

/// Short enough that the log is pruned past some paused readers and some snapshots.
const LOG_RETENTION: Duration = Duration::from_secs(2);

pub(super) struct Site {
    pub(super) admin: Daytank,
    pub(super) pooler: Option<PgBouncer>,
    database: TestDatabase,
    pub(super) server: Option<Arc<DatabaseServer>>,
}

/// One place in the cast, with the proxies that outlast its processes.
pub(super) struct Place<'a> {
    pub(super) process: Process,
    pub(super) to_database: Option<Proxy>,
    /// Where the clients reach a server.
    pub(super) from_clients: Option<Proxy>,
    folder: &'a Path,
}

impl Site {
    pub(super) fn new(backend: Backend) -> Result<Self> {
        let server =
            (backend != Backend::Sqlite).then(|| DatabaseServer::start(backend, Durability::Off));
        let database = server.as_ref().map_or_else(|| TestDatabase::new(backend), TestDatabase::on);
        bank::create(&mut AnyConnection::open(database.url())?)?;
        let admin = Daytank::builder().url(database.url()).pool_size(2).open()?;
        admin.install_triggers::<Account>()?;
        admin.install_triggers::<Replica>()?;
        admin.set_log_retention(LOG_RETENTION)?;
        let pooler = (backend == Backend::Postgres).then(|| PgBouncer::start(&database)).flatten();
        Ok(Self { admin, pooler, database, server })
    }

    pub(super) fn connect(&self) -> Result<AnyConnection> {
        AnyConnection::open(self.database.url())
    }
}

impl<'a> Place<'a> {
    /// Starts the first process of the place after `others`.
    pub(super) fn open(
        site: &Site,
        director: &Plan,
        others: &[Self],
        folder: &'a Path,
    ) -> Result<Self> {
        let (place, role) = (others.len(), CAST[others.len()]);
        let pooler = site.pooler.as_ref().filter(|_| place == POOLED);
        let (to_database, urls) = match role {
            Role::Client => {
                let proxies = others.iter().filter_map(|place| place.from_clients.as_ref());
                let url = |proxy: &Proxy| format!("http://127.0.0.1:{}", proxy.port());
                let mut urls: Vec<_> = proxies.map(url).collect();
                urls.rotate_left(place % 2);
                (None, urls)
            }
            _ if site.server.is_none() => (None, vec![site.database.url().to_owned()]),
            _ => {
                let (proxy, url) = pooler.map_or_else(|| site.database.proxy(), PgBouncer::proxy);
                (Some(proxy), vec![url])
            }
        };
        let plan = Plan {
            role,
            place,
            urls,
            snapshot_file: folder.join(format!("snapshots-{place}.db")),
            is_pooled: pooler.is_some(),
            serves_stale: place == SERVING_STALE && site.server.is_some(),
            ..director.clone()
        };
        let mut process = Process::start(plan, folder)?;
        let from_clients = process.hear(READY)?.parse().ok().map(Proxy::start);
        Ok(Self { process, to_database, from_clients, folder })
    }

    /// Starts the next process of this place.
    pub(super) fn revive(&mut self) -> Result<()> {
        self.process = Process::start(self.process.plan.successor(), self.folder)?;
        self.process.order(GO)?;
        // Others are not waited for, so that the next fault may strike while they load.
        if let Some(proxy) = &self.from_clients {
            proxy.redirect(self.process.hear(READY)?.parse()?);
            proxy.resume();
        }
        Ok(())
    }
}
