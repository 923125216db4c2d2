//! A worker's cache, and how it is measured and audited.

use std::time::Duration;

use anyhow::{Result, ensure};
use daytank::TableStats;
use fastrand::Rng;

use super::Worker;
use super::setup::{self, QUERY_BYTES, Source, Tables};
use super::subscriber::Subscriber;
use super::table::Table;
use super::views::Views;
use crate::torture::bank::{Account, BRANCHES, KEYS};
use crate::torture::history::{Event, Origin, now};
use crate::torture::persist;
use crate::torture::plan::Limit;
use crate::torture::replica::Replica;

pub(super) struct Cache<'w> {
    pub(super) worker: &'w Worker,
    pub(super) accounts: Table<'w, Account>,
    pub(super) replicas: Table<'w, Replica>,
    pub(super) source: Source,
    /// `None` unless the tables can be in a view.
    pub(super) views: Option<Views<'w>>,
}

impl<'w> Cache<'w> {
    pub(super) fn open(worker: &'w Worker) -> Result<Self> {
        let (tables, source) = setup::open(&worker.plan)?;
        let views = || Views::new(worker, &source, tables.clone());
        let views = worker.plan.holds_whole_tables().then(views).transpose()?;
        let Tables { accounts, replicas } = tables;
        let accounts = Table::new(worker, accounts, Origin::Accounts);
        let replicas = Table::new(worker, replicas, Origin::Replicas);
        Ok(Self { worker, accounts, replicas, source, views })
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
        let TableStats { hits, rows_restored: restored, .. } = self.accounts.cache().stats();
        self.worker.recorder.record(Event::Counts { hits, restored });
        match self.worker.plan.settings().limit {
            Some(Limit::Entries(limit)) => self.weigh(&|| self.accounts.cache().stats(), 1, limit),
            Some(Limit::Bytes(limit)) => {
                self.weigh(&|| self.accounts.cache().stats(), size_of::<Account>(), limit)
            }
            None => {}
        }
        if let Source::Database { queries, .. } = &self.source {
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
        self.measure();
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
