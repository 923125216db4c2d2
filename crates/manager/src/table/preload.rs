//! What each loading strategy starts, and what one chunk of a preload does to the engine.

use std::sync::Arc;

use daytank_model::{KeyRange, Result, Row, Selection, StatementKind};

use super::engine::{Engine, Keyed};
use super::fill::Admit;
use super::knowledge::{Coverage, Pass};
use super::state::State;
use super::sweep::{Depth, Sweep};
use super::{LoadState, Loading};

/// How many rows go in under one hold of the lock, so that misses and writes get their turn.
const ROWS_PER_HOLD: usize = 512;

/// Why a pass should stop, if it should.
pub(super) type Stop = Option<LoadState>;

impl<R: Row> Engine<R> {
    /// Starts what the strategy preloads, and waits for it if the strategy says so.
    pub(super) fn load_by_strategy(&self) -> Result<()> {
        match self.start_by_strategy() {
            Some(sweep) if self.settings.loading != Loading::Background => sweep.finish(),
            _ => Ok(()),
        }
    }

    pub(super) fn start_by_strategy(&self) -> Option<Arc<Sweep<R>>> {
        match self.settings.loading {
            Loading::Full | Loading::Background => self.start_sweep(Depth::Rows),
            Loading::KeysFirst => self.start_sweep(Depth::Outlines),
            Loading::Lazy | Loading::Off => None,
        }
    }

    /// Waits for the preload that is running. An unbounded table starts one if need be; a bounded
    /// one may not fit, so its caller reads it instead.
    pub(super) fn join_preload(&self) -> Result<()> {
        let sweep = match self.account {
            None => self.start_sweep(Depth::Rows),
            Some(_) => self.running_sweep(&self.state.read()),
        };
        sweep.map_or(Ok(()), |sweep| sweep.finish())
    }

    /// The preload that will make the table complete, unless it is so already.
    fn start_sweep(&self, depth: Depth) -> Option<Arc<Sweep<R>>> {
        self.expire_rows();
        let mut state = self.state.write();
        let running = self.running_sweep(&state);
        if running.is_some() || state.known.is_complete(self.now()) {
            return running;
        }
        let sweep = Sweep::new(self, self.begin_pass(&mut state), depth);
        state.sweep = Some(sweep.clone());
        drop(state);
        sweep.start();
        Some(sweep)
    }

    fn running_sweep(&self, state: &State<R>) -> Option<Arc<Sweep<R>>> {
        state.sweep.clone().filter(|sweep| state.known.is_building(sweep.pass))
    }

    /// Starts to track the whole table, beginning with what is held or in doubt already.
    pub(super) fn begin_pass(&self, state: &mut State<R>) -> Pass {
        let pass = state.known.begin_pass(self.deadline());
        self.rows.for_each(|key, row| state.known.learn(key, row.index_values(), true));
        for key in state.guard.lost_by(state.guard.now()) {
            self.suspect(state, &key, None);
        }
        self.report_use(state);
        pass
    }

    /// Marks the table complete if the pass was `whole`, and says whether it still counted.
    pub(super) fn end_pass(&self, pass: Pass, whole: bool) -> bool {
        let mut state = self.state.write();
        let counted = state.known.is_building(pass);
        if counted && whole {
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
        let mut batch = self.batch(self.select(Selection::Range(range))?, Admit::IfRoom);
        self.expire_rows();
        let count = batch.rows.len();
        let stop = (0..count).step_by(ROWS_PER_HOLD).find_map(|start| {
            let mut state = self.state.write();
            if !state.known.is_building(pass) {
                return Some(LoadState::Cancelled);
            }
            let positions = start..count.min(start + ROWS_PER_HOLD);
            let all_fit = self.fill(&mut state, load.ticket, &mut batch, positions);
            (!all_fit || self.is_over_budget()).then(|| self.give_up(&mut state))
        });
        Ok((batch.rows, stop))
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
        let stop = outlines.chunks_mut(ROWS_PER_HOLD).find_map(|outlines| {
            let mut state = self.state.write();
            if !state.known.is_building(pass) {
                return Some(LoadState::Cancelled);
            }
            for (key, values) in outlines {
                match self.rows.peek(key) {
                    Some(_) => {}
                    None if state.guard.allows(load.ticket, key) => {
                        state.known.learn(key, std::mem::take(values), false);
                    }
                    None => self.suspect(&mut state, key, None),
                }
            }
            self.report_use(&state);
            // Keys must leave room for rows.
            let crowded =
                self.account.as_ref().is_some_and(|own| own.used() > own.budget().limit() / 2);
            (crowded || self.is_over_budget()).then(|| self.give_up(&mut state))
        });
        Ok((outlines.len(), stop))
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
