//! Builds a worker's caches as its plan says, and a server's server.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use daytank::{Access, Cached, Client, ClientBuilder, Daytank, PoolConnection, QueryCache};
use daytank::{DaytankBuilder, RunningServer, TableBuilder, TableCache, TableStats};
use diesel::prelude::*;

use super::writes::restamp;
use crate::connection::{AnyConnection, with_diesel};
use crate::torture::bank::{Account, accounts};
use crate::torture::plan::{Limit, Plan, Role, Settings};
use crate::torture::replica::Replica;

/// The query and the operation that servers offer.
pub(super) const BY_BRANCH: &str = "by_branch";
pub(super) const RESTAMP: &str = "restamp";

/// Shorter than the longest faults, so that calls both wait them out and give up.
const TIMEOUT: Duration = Duration::from_secs(2);
pub(super) const QUERY_BYTES: u64 = 8 << 10;

#[derive(Clone)]
pub(super) struct Tables {
    pub(super) accounts: TableCache<Account>,
    pub(super) replicas: TableCache<Replica>,
}

pub(super) enum Source {
    Database { daytank: Daytank, queries: Queries, server: Option<RunningServer> },
    Servers(Client),
}

/// A query cache, whatever its connection type.
pub(super) struct Queries {
    pub(super) by_branch: Arc<dyn Fn(i64) -> daytank::Result<Arc<[Account]>> + Send + Sync>,
    /// Whether a result depends on the rows of its branch, and on nothing else.
    pub(super) is_narrowed: Box<dyn Fn() -> daytank::Result<bool> + Send + Sync>,
    pub(super) stats: Box<dyn Fn() -> TableStats + Send + Sync>,
}

pub(super) fn open(plan: &Plan) -> Result<(Tables, Source)> {
    let open = if plan.role == Role::Client { open_client } else { open_database };
    open(plan, plan.settings())
}

pub(super) fn connect(plan: &Plan) -> DaytankBuilder {
    Daytank::builder().url(&plan.urls[0]).connection_timeout(TIMEOUT).statement_timeout(TIMEOUT)
}

fn open_client(plan: &Plan, settings: Settings) -> Result<(Tables, Source)> {
    let builder = plan.urls.iter().fold(Client::builder(), ClientBuilder::server);
    let client = builder
        .token(&plan.token)
        .timeout(TIMEOUT)
        .max_staleness(settings.max_staleness)
        .snapshot_file(&plan.snapshot_file)
        .build()?;
    let (accounts, replicas) = (build(client.table(), settings)?, build(client.table(), settings)?);
    Ok((Tables { accounts, replicas }, Source::Servers(client)))
}

fn open_database(plan: &Plan, settings: Settings) -> Result<(Tables, Source)> {
    let daytank = connect(plan)
        .pool_size(4)
        .poll_interval(Duration::from_millis(50))
        .snapshot_file(&plan.snapshot_file)
        .open()?;
    let accounts = build(daytank.table().max_staleness(settings.max_staleness), settings)?;
    let replicas = build(daytank.table().max_staleness(settings.max_staleness), settings)?;
    let queries = with_diesel!(AnyConnection::open(&plan.urls[0])?, |connection| {
        let cache = query_cache(&connection, &daytank, settings)?;
        let (measured, explained) = (cache.clone(), cache.clone());
        let query =
            |branch| accounts::table.filter(accounts::branch.eq(branch)).order(accounts::id);
        Queries {
            by_branch: Arc::new(move |branch| cache.load(query(branch))),
            is_narrowed: Box::new(move || {
                let found = explained.explain::<Account>(query(0))?;
                let is_by_branch = matches!(found.tables(), [read] if read.columns() == ["branch"]);
                Ok(is_by_branch && !found.tables()[0].is_whole() && found.blind_spots().is_empty())
            }),
            stats: Box::new(move || measured.stats()),
        }
    });
    let serve = || {
        let (by_branch, served) = (queries.by_branch.clone(), accounts.clone());
        let server = daytank
            .server()
            .table(&accounts)
            .table(&replicas)
            .query(BY_BRANCH, move |branch| by_branch(branch))
            .operation(RESTAMP, move |transaction, order| restamp(transaction, &served, order))
            .token(&plan.token, Access::ReadWrite);
        server.build()?.listen("127.0.0.1:0")
    };
    let server = (plan.role == Role::Server).then(serve).transpose()?;
    Ok((Tables { accounts, replicas }, Source::Database { daytank, queries, server }))
}

fn build<R: Cached>(builder: TableBuilder<R>, settings: Settings) -> Result<TableCache<R>> {
    let builder = builder.loading(settings.loading).chunk_rows(16);
    let builder = match settings.limit {
        Some(Limit::Entries(rows)) => builder.max_entries(rows),
        Some(Limit::Bytes(bytes)) => builder.max_memory(bytes),
        None => builder,
    };
    let builder = settings.serve_stale_for.into_iter().fold(builder, TableBuilder::serve_stale_for);
    let period = Duration::from_millis(700);
    Ok(if settings.snapshots { builder.snapshot_every(period) } else { builder }.build()?)
}

/// The connection is there only to name its type.
fn query_cache<C: PoolConnection>(
    _: &C,
    daytank: &Daytank,
    settings: Settings,
) -> daytank::Result<QueryCache<C>> {
    let builder = daytank.queries().max_memory(QUERY_BYTES).max_staleness(settings.max_staleness);
    settings
        .serve_stale_for
        .into_iter()
        .fold(builder, |it, limit| it.serve_stale_for(limit))
        .build()
}
