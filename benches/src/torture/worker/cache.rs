//! A worker's cache, and how it is measured and audited.

use std::time::Duration;

use anyhow::{Result, ensure};
use daytank::TableStats;
use fastrand::Rng;
use parking_lot::Mutex;

use super::Worker;
use super::own_diesel::OwnDiesel;
use super::setup::{self, QUERY_BYTES, Source, Tables};
use super::subscriber::Subscriber;
use super::table::Table;
use super::views::Views;
use crate::torture::bank::{Account, BRANCHES, KEYS};
use crate::torture::history::{Event, Origin, now};
use crate::torture::mechanism::Mechanism;
use crate::torture::persist;
use crate::torture::plan::{Limit, Role};
use crate::torture::replica::Replica;

pub(super) struct Cache<'w> {
    pub(super) worker: &'w Worker,
    pub(super) accounts: Table<'w, Account>,
    pub(super) replicas: Table<'w, Replica>,
    pub(super) source: Source,
    /// `None` unless the tables can be in a view.
    pub(super) views: Option<Views<'w>>,
    /// `None` for a client, and behind a pooler, which does not keep Diesel's prepared statements.
    pub(super) own_diesel: Option<OwnDiesel<'w>>,
    /// The accounts' lag and hits when they were last measured.
    last_look: Mutex<(Duration, u64)>,
}

impl<'w> Cache<'w> {
    pub(super) fn open(worker: &'w Worker) -> Result<Self> {
        let (tables, source) = setup::open(&worker.plan)?;
        let views = || Views::new(worker, &source, tables.clone());
        let views = worker.plan.holds_whole_tables().then(views).transpose()?;
        let Tables { accounts, replicas } = tables;
        let accounts = Table::new(worker, accounts, Origin::Accounts);
        let replicas = Table::new(worker, replicas, Origin::Replicas);
        let has_diesel = worker.plan.role != Role::Client && !worker.plan.is_pooled;
        let own_diesel = has_diesel.then(|| OwnDiesel::new(worker));
        Ok(Self {
            worker,
            accounts,
            replicas,
            source,
            views,
            own_diesel,
            last_look: Mutex::default(),
        })
    }

    /// Follows the tables' changes until the worker is calm, if they can be in a view.
    pub(super) fn subscribe(&self, rng: Rng) {
        if let Some(views) = &self.views {
            Subscriber::new(self.worker, &self.source, views.tables()).run(rng);
        }
    }

    /// Where a server listens.
    pub(super) fn port(&self) -> Option<u16> {
        let Source::Database { server, .. } = &self.source else { return None };
        server.as_ref().map(|server| server.address().port())
    }

    /// Records the table's counts, and how much each bounded cache holds.
    pub(super) fn measure(&self) {
        let TableStats { hits, misses, evictions, rows_restored, lag, .. } =
            self.accounts.cache().stats();
        self.worker.note_total(Mechanism::Hit, hits);
        self.worker.note_total(Mechanism::Miss, misses);
        self.worker.note_total(Mechanism::Eviction, evictions);
        self.worker.note_total(Mechanism::RowFromSnapshot, rows_restored);
        let (lag, bound) = (lag.unwrap_or_default(), self.worker.plan.settings().max_staleness);
        let (last_lag, last_hits) = std::mem::replace(&mut *self.last_look.lock(), (lag, hits));
        // The lease had run out at the last look, and no poll has succeeded since.
        if self.worker.plan.serves_stale && bound < last_lag && last_lag < lag {
            self.worker.note(Mechanism::StaleHit, hits - last_hits);
        }
        match self.worker.plan.settings().limit {
            Some(Limit::Entries(limit)) => self.weigh(&|| self.accounts.cache().stats(), 1, limit),
            Some(Limit::Bytes(limit)) => {
                self.weigh(&|| self.accounts.cache().stats(), size_of::<Account>(), limit)
            }
            None => {}
        }
        if let Source::Database { daytank, queries, .. } = &self.source {
            self.worker.examine_health("tables", || daytank.health());
            self.worker.note_total(Mechanism::QueryHit, (queries.stats)().hits);
            self.weigh(&queries.stats, 1, QUERY_BYTES);
        }
    }

    /// Reads everything in every way. No `sync` comes first, so the cache must converge unaided.
    pub(super) fn audit(&self) -> Result<()> {
        std::thread::sleep(self.worker.plan.settings().max_staleness);
        persist(|| Ok(self.accounts.get_many((0..KEYS).collect())?))?;
        for branch in 0..BRANCHES {
            persist(|| Ok(self.get_by(branch)?))?;
            persist(|| Ok(self.query(branch)?))?;
        }
        persist(|| Ok(self.accounts.get_all().and(self.replicas.get_all())?))?;
        if self.accounts.needs_reload() {
            persist(|| Ok(self.accounts.reload()?))?;
        }
        if let Some(views) = &self.views {
            persist(|| Ok(views.audit(&self.source)?))?;
        }
        persist(|| Ok(self.accounts.verify().and(self.replicas.verify())?))?;
        persist(|| {
            let health = match &self.source {
                Source::Database { daytank, .. } => daytank.health(),
                Source::Servers(client) => client.health(),
            };
            ensure!(health.is_current(), "the cache does not recover: {health:?}");
            Ok(())
        })?;
        if let Source::Database { queries, .. } = &self.source {
            ensure!(persist(|| Ok((queries.is_narrowed)()?))?, "the cached query is not narrowed");
        }
        Ok(())
    }

    /// The rows are counted too, in case the cache's own accounts are wrong. The tries are counted
    /// and not timed, so that a pause of the process does not use them up.
    fn weigh(&self, stats: &dyn Fn() -> TableStats, row_weight: usize, limit: u64) {
        let look = || {
            let stats = stats();
            stats.budget_used.unwrap_or(0).max(stats.rows_held * row_weight as u64)
        };
        let mut used = look();
        for _ in 0..1000 {
            if used <= limit {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
            used = used.min(look());
        }
        self.worker.recorder.record(Event::Memory { at: now(), used, limit });
    }
}
