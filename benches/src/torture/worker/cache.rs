//! A worker's cache, and how it is measured and audited.

use std::time::Duration;

use anyhow::{Result, ensure};
use daytank::{ErrorKind, TableCache, TableStats};

use super::Worker;
use super::setup::{self, QUERY_BYTES, Source};
use crate::torture::bank::{Account, BRANCHES, KEYS};
use crate::torture::history::{Event, now};
use crate::torture::persist;
use crate::torture::plan::Limit;

pub(super) struct Cache<'w> {
    pub(super) worker: &'w Worker,
    pub(super) table: TableCache<Account>,
    pub(super) source: Source,
}

impl<'w> Cache<'w> {
    pub(super) fn open(worker: &'w Worker) -> Result<Self> {
        let (table, source) = setup::open(&worker.plan)?;
        Ok(Self { worker, table, source })
    }

    /// Where a server listens.
    pub(super) fn port(&self) -> Option<u16> {
        let Source::Database { server, .. } = &self.source else { return None };
        server.as_ref().map(|server| server.address().port())
    }

    /// Records the table's counts, and how much each bounded cache holds.
    pub(super) fn measure(&self) {
        let TableStats { hits, rows_restored: restored, .. } = self.table.stats();
        self.worker.recorder.record(Event::Counts { hits, restored });
        match self.worker.plan.settings().limit {
            Some(Limit::Entries(limit)) => self.weigh(&|| self.table.stats(), 1, limit),
            Some(Limit::Bytes(limit)) => {
                self.weigh(&|| self.table.stats(), size_of::<Account>(), limit)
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
        persist(|| Ok(self.get_many((0..KEYS).collect())?))?;
        for branch in 0..BRANCHES {
            persist(|| Ok(self.get_by(branch)?))?;
            persist(|| Ok(self.query(branch)?))?;
        }
        persist(|| Ok(self.get_all()?))?;
        let verification = persist(|| Ok(self.table.verify()?))?;
        if let keys @ [_, ..] = verification.differing() {
            self.worker.recorder.alarm(format!("verify finds the keys {keys:?} wrong"));
        }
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

    /// Raises an alarm for an error that no fault explains.
    pub(super) fn examine(&self, call: &str, error: &daytank::Error) {
        use ErrorKind::*;
        if matches!(error.kind(), InvalidArgument | Encoding | DuplicateKey | Panicked) {
            self.worker.recorder.alarm(format!("{call} failed with {error:?}"));
        }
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
