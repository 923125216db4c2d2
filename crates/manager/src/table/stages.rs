//! The stages of a preload, and what each job of one does.

use daytank_model::{Error, ErrorKind, KeyRange, Result, Row, RowSource, Selection, StatementKind};

use super::engine::Engine;
use super::fill::Admit;
use super::knowledge::Pass;
use super::preload::Stop;
use super::{LoadState, Loading};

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

impl<R: Row> Engine<R> {
    /// The stage after `done`. `table` is the stage in which this preload would read the table.
    pub(super) fn next_stage(&self, done: Stage, table: Option<Stage>) -> Option<Stage> {
        match (done, self.snapshot_in_use()) {
            (Stage::Priority, Some(_)) => Some(Stage::Restore),
            (Stage::Restore, Some(snapshot)) if snapshot.is_complete() => Some(Stage::CatchUp),
            (Stage::Priority | Stage::Restore, _) => table,
            _ => None,
        }
    }

    /// Where the range after `after` ends.
    pub(super) fn split_stage(
        &self,
        stage: Stage,
        after: Option<&R::Key>,
        rows: usize,
    ) -> Result<Option<R::Key>> {
        match stage {
            Stage::Restore => {
                self.snapshot_in_use().map_or(Ok(None), |stored| stored.split(after, rows))
            }
            _ => self.split(after, rows),
        }
    }

    /// Guesses how many rows a stage will read, and makes room for them.
    pub(super) fn prepare_stage(&self, stage: Stage) -> Option<u64> {
        let rows = match stage {
            Stage::Restore => self.snapshot_in_use()?.estimate_rows(),
            _ => self.meter.timed(StatementKind::Split, || self.parts.source.estimate_rows()),
        }?;
        if self.account.is_none() && stage != Stage::Outlines {
            self.rows.reserve(rows.try_into().unwrap_or(0));
        }
        Some(rows)
    }

    /// Does one job, and returns how many rows of its range it read.
    pub(super) fn run_stage(
        &self,
        stage: Stage,
        pass: Pass,
        range: &KeyRange<R::Key>,
    ) -> Result<(usize, Stop)> {
        match stage {
            Stage::Priority => self.load_priority(pass).map(|stop| (0, stop)),
            Stage::Restore => Ok(self.restore_range(pass, range)),
            Stage::Rows => self.load_range(pass, range).map(|(rows, stop)| (rows.len(), stop)),
            Stage::Outlines => self.load_outlines(pass, range),
            Stage::CatchUp => {
                let changed = self.state.read().changed_since_snapshot();
                self.fetch(changed, Admit::IfRoom).map(|_| (0, None))
            }
        }
    }

    /// A range that cannot be restored costs the snapshot its use, so the table is read instead.
    fn restore_range(&self, pass: Pass, range: &KeyRange<R::Key>) -> (usize, Stop) {
        let load = self.begin_load();
        let Some(rows) = self.select_stored(Selection::Range(range)) else {
            self.set_aside(&Error::new(ErrorKind::Unavailable, "its store cannot be reached"));
            return (0, None);
        };
        let (rows, stop) = self.fill_range(pass, load.ticket, rows);
        (rows.len(), stop)
    }

    fn load_priority(&self, pass: Pass) -> Result<Stop> {
        self.fetch(self.settings.first_keys.iter().cloned(), Admit::IfRoom)?;
        for value in &self.settings.first_values {
            self.learn_set(&Some(value.clone()))?;
        }
        let (Some(account), Some(snapshot)) = (&self.account, self.snapshot_in_use()) else {
            return Ok(None);
        };
        let hottest = snapshot.hottest_keys().inspect_err(|error| self.set_aside(error));
        let (hottest, mut done) = (hottest.unwrap_or_default(), 0);
        while done < hottest.len() && self.state.read().known.is_building(pass) {
            // Each batch is about what still fits, since a batch goes in by key and not by rank.
            let each = account.used().checked_div(self.rows.len() as u64);
            let fit = each.map_or(account.room().min(1), |each| account.room() / each.max(1));
            let batch = hottest[done..].iter().take(fit.min(100_000) as usize);
            if batch.len() == 0 {
                break;
            }
            done += batch.len();
            self.fetch(batch.cloned(), Admit::IfRoom)?;
        }
        // The hottest went in first, which a policy would take to mean that they are the oldest.
        hottest[..done].iter().rev().for_each(|key| drop(self.rows.get(key)));
        Ok((done < hottest.len()).then_some(LoadState::BudgetFull))
    }
}
