//! What each loading strategy starts, and what one chunk of a preload does to the engine.

use std::sync::Arc;

use daytank_model::{KeyRange, Result, Row, Selection, StatementKind};

use super::engine::{Engine, Keyed};
use super::fill::Admit;
use super::guard::Ticket;
use super::knowledge::{Coverage, Pass};
use super::stages::Stage;
use super::state::State;
use super::sweep::Sweep;
use super::{LoadState, Loading};

/// How many rows go in under one hold of the lock, so that misses and writes get their turn.
const ROWS_PER_HOLD: usize = 512;

/// Why a pass should stop, if it should.
pub(super) type Stop = Option<LoadState>;

impl<R: Row> Engine<R> {
    /// Starts what the strategy preloads, and waits for it if the strategy says so.
    pub(super) fn load_by_strategy(&self) -> Result<()> {
        let waits = match self.settings.loading {
            Loading::Full => true,
            Loading::KeysFirst => self.snapshot_in_use().is_none(),
            _ => false,
        };
        self.start_by_strategy().filter(|_| waits).map_or(Ok(()), |sweep| sweep.finish())
    }

    pub(super) fn start_by_strategy(&self) -> Option<Arc<Sweep<R>>> {
        let table = Stage::of(self.settings.loading);
        let has_head_start = self.settings.has_priority() || self.snapshot_in_use().is_some();
        self.start_sweep(has_head_start.then_some(Stage::Priority).or(table)?, table)
    }

    /// Waits for the preload that is running. An unbounded table starts one if need be; a bounded
    /// one may not fit, so its caller reads it instead.
    pub(super) fn join_preload(&self) -> Result<()> {
        let sweep = match self.account {
            None => self.start_sweep(Stage::Rows, None),
            Some(_) => self.running_sweep(&self.state.read()),
        };
        sweep.map_or(Ok(()), |sweep| sweep.finish())
    }

    /// Waits for the latest preload, however it ends.
    pub(super) fn await_sweep(&self) {
        let sweep = self.state.read().sweep.clone();
        let _ = sweep.map(|sweep| sweep.finish());
    }

    /// The preload that is running, or a new one unless the table is complete already.
    fn start_sweep(&self, first: Stage, table: Option<Stage>) -> Option<Arc<Sweep<R>>> {
        self.expire_rows();
        let mut state = self.state.write();
        let running = self.running_sweep(&state);
        if running.is_some() || state.known.is_complete(self.now()) {
            return running;
        }
        let sweep = Sweep::new(self, self.begin_pass(&mut state), table);
        state.sweep = Some(sweep.clone());
        drop(state);
        sweep.start(first);
        Some(sweep)
    }

    pub(super) fn running_sweep(&self, state: &State<R>) -> Option<Arc<Sweep<R>>> {
        state.sweep.clone().filter(|sweep| state.known.is_building(sweep.pass))
    }

    /// Starts to track the whole table, beginning with what is held or in doubt already.
    pub(super) fn begin_pass(&self, state: &mut State<R>) -> Pass {
        let pass = state.known.begin_pass(self.deadline());
        self.rows.for_each(|key, row| state.known.learn(key, row.index_values(), true));
        for key in [state.guard.lost_by(state.guard.now()), state.changed_since_snapshot()].concat()
        {
            self.suspect(state, &key, self.rows.peek(&key).as_deref());
        }
        self.report_use(state);
        pass
    }

    /// Marks the table complete if the pass was `whole`, and says whether it still counted.
    pub(super) fn end_pass(&self, pass: Pass, whole: bool) -> bool {
        let mut state = self.state.write();
        let counted = state.known.is_building(pass);
        state.warm = None;
        // A commit that is in doubt could yet add a key that the pass did not see.
        if counted && whole && !state.guard.doubts_all() {
            state.known.coverage = Coverage::Complete { until: pass.until };
        } else if counted {
            state.known.drop_coverage();
        }
        self.report_use(&state);
        counted
    }

    pub(super) fn load_range(
        &self,
        pass: Pass,
        range: &KeyRange<R::Key>,
    ) -> Result<(Keyed<R>, Stop)> {
        let load = self.begin_load();
        Ok(self.fill_range(pass, load.ticket, self.select(Selection::Range(range))?))
    }

    pub(super) fn fill_range(
        &self,
        pass: Pass,
        ticket: Ticket,
        rows: Keyed<R>,
    ) -> (Keyed<R>, Stop) {
        let mut batch = self.batch(rows, Admit::IfRoom);
        self.expire_rows();
        let count = batch.rows.len();
        let stop = (0..count).step_by(ROWS_PER_HOLD).find_map(|start| {
            let mut state = self.state.write();
            if !state.known.is_building(pass) {
                return Some(self.why_abandoned());
            }
            let positions = start..count.min(start + ROWS_PER_HOLD);
            let all_fit = self.fill(&mut state, ticket, &mut batch, positions);
            (!all_fit || self.is_over_budget()).then(|| self.give_up(&mut state))
        });
        (batch.rows, stop)
    }

    pub(super) fn load_outlines(
        &self,
        pass: Pass,
        range: &KeyRange<R::Key>,
    ) -> Result<(usize, Stop)> {
        let load = self.begin_load();
        let mut outlines =
            self.meter.timed(StatementKind::Outline, || self.parts.source.outlines(range))?;
        self.sort_distinct(&mut outlines)?;
        let mut spare = Vec::new();
        let stop = outlines.chunks_mut(ROWS_PER_HOLD).find_map(|outlines| {
            let mut state = self.state.write();
            if !state.known.is_building(pass) {
                return Some(self.why_abandoned());
            }
            for (key, values) in outlines {
                match self.rows.peek(key) {
                    Some(held) if held.index_values().eq(values.iter().cloned()) => {}
                    Some(_) => spare.extend(self.invalidate_key(&mut state, key)),
                    None if state.guard.allows(load.ticket, key) => {
                        state.known.learn(key, std::mem::take(values), false);
                    }
                    None => self.suspect(&mut state, key, None),
                }
            }
            self.report_use(&state);
            // Keys must leave room for rows.
            let crowded = self.account.as_ref().is_some_and(|own| {
                own.used().saturating_sub(self.rows.weight()) > own.budget().limit() / 2
            });
            (crowded || self.is_over_budget()).then(|| self.give_up(&mut state))
        });
        Ok((outlines.len(), stop))
    }

    /// Why a pass that nobody cancelled no longer counts.
    pub(super) fn why_abandoned(&self) -> LoadState {
        if self.account.is_some() { LoadState::BudgetFull } else { LoadState::Cancelled }
    }

    fn is_over_budget(&self) -> bool {
        self.account.as_ref().is_some_and(|own| own.budget().used() > own.budget().limit())
    }

    fn give_up(&self, state: &mut State<R>) -> LoadState {
        if let Some(sweep) = self.running_sweep(state) {
            sweep.stop(LoadState::BudgetFull);
        }
        state.known.drop_coverage();
        self.report_use(state);
        LoadState::BudgetFull
    }
}
