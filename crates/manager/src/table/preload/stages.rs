//! The stages of a preload, and what each job of one does.

use std::sync::Arc;

use daytank_model::{Error, ErrorKind, KeyRange, Result, Row, RowSource, Selection};

use crate::table::load::Loader;
use crate::table::restart::Snapshots;
use crate::table::settings::Loading;
use crate::table::source::Source;
use crate::table::store::{Admit, Pass, RowStore};

/// One stage. They run in this order, each to its end before the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// The keys and index values that the user named, and then a snapshot's hottest rows.
    Priority,
    /// Every row of the snapshot.
    Restore,
    /// Every row of the table.
    Rows,
    /// Every key and index value of the table.
    Outlines,
    /// The rows that changed since the snapshot.
    CatchUp,
}

impl Stage {
    /// The stage in which a strategy reads the table, if it has one.
    pub(super) fn of(loading: Loading) -> Option<Self> {
        match loading {
            Loading::Full | Loading::Background => Some(Self::Rows),
            Loading::KeysFirst => Some(Self::Outlines),
            Loading::Lazy | Loading::Off => None,
        }
    }

    /// Whether every key of the table is known once this stage is over.
    pub(super) fn completes(self) -> bool {
        !matches!(self, Self::Priority | Self::Restore)
    }

    pub(super) fn is_ranged(self) -> bool {
        !matches!(self, Self::Priority | Self::CatchUp)
    }
}

/// The work of one table's preloads.
pub(crate) struct Stages<R: Row> {
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    snapshots: Arc<Snapshots<R>>,
    loader: Arc<Loader<R>>,
    first_keys: Vec<R::Key>,
    first_values: Vec<R::IndexValue>,
}

impl<R: Row> Stages<R> {
    pub(crate) fn new(
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        snapshots: Arc<Snapshots<R>>,
        loader: Arc<Loader<R>>,
        (first_keys, first_values): (Vec<R::Key>, Vec<R::IndexValue>),
    ) -> Self {
        Self { store, source, snapshots, loader, first_keys, first_values }
    }

    pub(super) fn store(&self) -> &RowStore<R> {
        &self.store
    }

    pub(super) fn is_restoring(&self) -> bool {
        self.snapshots.in_use().is_some()
    }

    pub(super) fn has_priority(&self) -> bool {
        !self.first_keys.is_empty() || !self.first_values.is_empty() || self.is_restoring()
    }

    /// How many jobs may run side by side.
    pub(super) fn threads(&self, stage: Stage) -> usize {
        let size = self.source.size();
        let is_starting = stage != Stage::Outlines && size.is_starting(self.source.chunk_rows());
        if is_starting { 1 } else { size.threads() }
    }

    /// The stage after `done`. `table` is the stage in which this preload would read the table.
    pub(super) fn next(&self, done: Stage, table: Option<Stage>) -> Option<Stage> {
        match (done, self.snapshots.in_use()) {
            (Stage::Priority, Some(_)) => Some(Stage::Restore),
            (Stage::Restore, Some(snapshot)) if snapshot.is_complete() => Some(Stage::CatchUp),
            (Stage::Priority | Stage::Restore, _) => table,
            _ => None,
        }
    }

    /// Where the range after `after` ends.
    pub(super) fn split(&self, stage: Stage, after: Option<&R::Key>) -> Result<Option<R::Key>> {
        // A small budget should not have to read a large chunk to learn that it is full.
        let could_fit = self.store.account().map_or(usize::MAX, |account| {
            let rows = account.budget().limit() / account.cost(size_of::<R>() + 64);
            usize::try_from(rows.saturating_add(1)).unwrap_or(usize::MAX)
        });
        let rows = self.source.chunk_rows().min(could_fit).min(self.source.size().rows());
        match stage {
            Stage::Restore => self.snapshots.in_use().map_or(Ok(None), |it| it.split(after, rows)),
            Stage::Rows => self.source.split(after, rows),
            Stage::Outlines => self.source.split(after, self.source.chunk_rows()),
            Stage::Priority | Stage::CatchUp => Ok(None),
        }
    }

    /// Guesses how many rows a stage will read, and makes room for them.
    pub(super) fn prepare(&self, stage: Stage) -> Option<u64> {
        let rows = match stage {
            Stage::Restore => self.snapshots.in_use()?.estimate_rows(),
            _ => self.source.estimate_rows(),
        }?;
        if self.store.account().is_none() && stage != Stage::Outlines {
            self.store.reserve(rows.try_into().unwrap_or(0));
        }
        Some(rows)
    }

    /// Does one job. Returns how many rows of its range it read, and whether the pass goes on.
    pub(super) fn run(
        &self,
        stage: Stage,
        pass: Pass,
        range: &KeyRange<R::Key>,
    ) -> Result<(usize, bool)> {
        let counted = |(rows, goes_on): (Vec<_>, bool)| (rows.len(), goes_on);
        match stage {
            Stage::Priority => self.load_priority(pass).map(|goes_on| (0, goes_on)),
            Stage::Rows => self.loader.load_range(pass, range).map(counted),
            Stage::Restore => {
                let ticket = self.store.open_ticket();
                let Some(rows) = self.snapshots.select(Selection::Range(range)) else {
                    // That costs the snapshot its use, so the table is read instead.
                    let reason = Error::new(ErrorKind::Unavailable, "its store cannot be reached");
                    self.snapshots.set_aside(&reason);
                    return Ok((0, true));
                };
                Ok(counted(self.store.fill_range(pass, ticket.get(), rows)))
            }
            Stage::Outlines => {
                let ticket = self.store.open_ticket();
                let mut outlines = self.source.outlines(range)?;
                Ok((outlines.len(), self.store.fill_outlines(pass, ticket.get(), &mut outlines)))
            }
            Stage::CatchUp => {
                let changed =
                    self.store.since_snapshot(|keys| Vec::from_iter(keys.iter().cloned()));
                self.load_keys(&changed.unwrap_or_default()).map(|()| (0, true))
            }
        }
    }

    fn load_priority(&self, pass: Pass) -> Result<bool> {
        self.load_keys(&self.first_keys)?;
        self.first_values.iter().try_for_each(|value| self.loader.preload_list(value))?;
        let (Some(account), Some(snapshot)) = (self.store.account(), self.snapshots.in_use())
        else {
            return Ok(true);
        };
        let hottest = snapshot.hottest_keys().inspect_err(|error| self.snapshots.set_aside(error));
        let (hottest, mut done) = (hottest.unwrap_or_default(), 0);
        while done < hottest.len() && self.store.is_current_pass(pass) {
            // Each batch is about what still fits, since a batch goes in by key and not by rank.
            let each = account.used().checked_div(self.store.len() as u64);
            let fit = each.map_or(account.room().min(1), |each| account.room() / each.max(1));
            let batch = &hottest[done..hottest.len().min(done + fit.min(100_000) as usize)];
            if batch.is_empty() {
                break;
            }
            done += batch.len();
            self.load_keys(batch)?;
        }
        // The hottest went in first, which a policy would take to mean that they are the oldest.
        hottest[..done].iter().rev().for_each(|key| drop(self.store.get(key)));
        Ok(done == hottest.len())
    }

    fn load_keys(&self, keys: &[R::Key]) -> Result<()> {
        self.loader.keys().fetch(keys, Admit::IfRoom, |_| false).map(drop)
    }
}
