//! Eviction and expiry.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use daytank_memory_cache::Shed;
use daytank_memory_cache::janitor::Tidy;
use daytank_model::{RemovalCause, Result, Row};

use super::engine::Engine;
use super::state::State;

thread_local!(static AWAITED: Cell<usize> = const { Cell::new(0) });

/// Marks a thread whose work others may be waiting for. A listener that read the cache here could
/// wait for itself, so its calls are left to the janitor.
pub(super) struct Awaited(());

impl Awaited {
    pub(super) fn begin() -> Self {
        AWAITED.set(AWAITED.get() + 1);
        Self(())
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        AWAITED.set(AWAITED.get() - 1);
    }
}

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

    fn see_off(&self, rows: Vec<Arc<R>>, cause: RemovalCause) {
        self.meter.totals.evictions.add(rows.len());
        if self.settings.listener.is_some() {
            self.departed.lock().extend(rows.into_iter().map(|row| (row, cause)));
            self.call_listener();
        }
    }

    /// Keeps the keys of changed rows from taking over a small budget before anything sheds.
    pub(super) fn limit_dirt(&self, state: &mut State<R>) {
        if let Some(account) = &self.account
            && account.cost(16) * state.known.dirty.keys().len() as u64 / 2
                > account.budget().limit()
        {
            state.known.drop_completeness();
        }
        self.report_use(state);
    }

    /// The listener may run on behalf of some other cache's caller, who should not get its panic.
    fn call_listener(&self) {
        let Some(listener) = self.settings.listener.as_ref().filter(|_| AWAITED.get() == 0) else {
            return;
        };
        let departed = std::mem::take(&mut *self.departed.lock());
        for (row, cause) in departed {
            if catch_unwind(AssertUnwindSafe(|| listener(&row, cause))).is_err() {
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
        self.rows.begin_round(self.meter.hits.get());
        self.call_listener();
        // The follower adds dirty keys, and cannot stop to evict for them.
        if let Some(account) = &self.account
            && !self.state.read().known.dirty.keys().is_empty()
        {
            let _ = self.shed(account.budget().used().saturating_sub(account.budget().limit()));
        }
        if self.knowledge_life.is_some() {
            self.expire_rows();
            let mut state = self.state.write();
            state.known.expire(self.now());
            self.report_use(&state);
        }
    }
}
