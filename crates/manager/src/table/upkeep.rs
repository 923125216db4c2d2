//! Eviction and expiry.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use daytank_memory_cache::Shed;
use daytank_memory_cache::janitor::Tidy;
use daytank_model::{RemovalCause, Result, Row};

use super::engine::Engine;
use super::state::State;

impl<R: Row> Engine<R> {
    pub(super) fn expire_rows(&self) {
        if self.rows.has_expired() {
            let mut state = self.state.write();
            let expired = self.rows.take_expired();
            let rows = expired.into_iter().map(|entry| Self::unload(&mut state, entry)).collect();
            self.report_use(&state);
            drop(state);
            self.see_off(rows, RemovalCause::Expired);
        }
    }

    fn unload(state: &mut State<R>, (key, row): (R::Key, Arc<R>)) -> Arc<R> {
        state.departures += 1;
        state.known.unload(key, &row);
        row
    }

    /// The listener may run on behalf of some other cache's caller, who should not get its panic.
    fn see_off(&self, rows: Vec<Arc<R>>, cause: RemovalCause) {
        self.meter.totals.evictions.add(rows.len());
        let Some(listener) = &self.settings.listener else { return };
        for row in &rows {
            if catch_unwind(AssertUnwindSafe(|| listener(row, cause))).is_err() {
                log::error!("{:?}: the eviction listener panicked", self.name);
            }
        }
    }
}

impl<R: Row> Shed for Engine<R> {
    /// Absences may take an eighth of the budget, and other knowledge as much as the rows do.
    fn shed(&self, amount: u64) -> Result<bool> {
        let Some(account) = &self.account else { return Ok(false) };
        let (budget, mut evicted) = (account.budget(), Vec::new());
        let mut state = self.state.write();
        let before = account.used();
        let target = before.saturating_sub(amount);
        while account.used() > target && budget.used() > budget.limit() {
            let (absences, rest) = state.known.costs(budget.unit(), self.rows.len());
            if absences > (budget.limit() / 8).min(self.rows.weight()) {
                state.known.shed_absence();
            } else if rest > self.rows.weight() {
                state.known.shed_completeness();
            } else if let Some(entry) = self.rows.evict() {
                evicted.push(Self::unload(&mut state, entry));
            } else {
                break;
            }
            self.report_use(&state);
        }
        let freed = account.used() < before;
        drop(state);
        self.see_off(evicted, RemovalCause::Budget);
        Ok(freed)
    }
}

impl<R: Row> Tidy for Engine<R> {
    fn tidy(&self) {
        self.rows.begin_round();
        if self.knowledge_life.is_some() {
            self.expire_rows();
            let mut state = self.state.write();
            state.known.expire(self.now());
            self.report_use(&state);
        }
    }
}
