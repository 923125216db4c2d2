//! Reads of an index value or of the whole table.
//!
//! An answer is made of the rows held when the read began and of those fetched during it. It never
//! needs a moment at which nothing is changing.

use daytank_model::{Result, Row, Selection};

use super::Rows;
use super::engine::{Engine, Keyed, Load, blames_a_row, has_value};
use super::fill::Admit;
use super::guard::Ticket;
use super::state::{Scope, State};
use super::upkeep::Awaited;
use crate::flight::{Pilot, flight};

/// An answer, and whether memory alone gave it.
type Answer<R> = (Rows<R>, bool);

/// How to answer from a complete set of keys.
pub(super) struct Plan<R: Row> {
    /// The last answer, if no row of it has changed. Then `held` is left empty.
    last: Option<Rows<R>>,
    held: Keyed<R>,
    pub(super) missing: Vec<R::Key>,
    /// Whether the list names keys that have no such row.
    untidy: bool,
    stamp: (Ticket, u64),
}

/// The scope that one caller is loading. It leaves the list of flights even if that panics.
struct Claim<'e, R: Row> {
    load: Load<'e, R>,
    scope: &'e Scope<R>,
}

impl<R: Row> Engine<R> {
    pub(super) fn read_set(&self, scope: &Scope<R>) -> Result<Rows<R>> {
        let known = self.read_known(scope);
        let hit = matches!(known, Ok(Some((_, true))));
        if hit { &self.meter.hits } else { &self.meter.misses }.add(1);
        match known? {
            Some((rows, _)) => Ok(rows),
            None => self.learn_set(scope),
        }
    }

    /// The answer, if memory has all of it.
    pub(super) fn recall_set(&self, scope: &Scope<R>) -> Option<Rows<R>> {
        self.expire_rows();
        let plan = self.plan(&self.state.read(), scope).filter(|plan| plan.missing.is_empty())?;
        Some(plan.last.unwrap_or_else(|| Rows::from_keyed(plan.held)))
    }

    pub(super) fn learn_set(&self, scope: &Scope<R>) -> Result<Rows<R>> {
        self.end_doubts();
        if scope.is_none() && !self.state.read().guard.doubts_all() {
            self.join_preload()?;
        }
        let asked_at = self.state.read().guard.now();
        loop {
            if let Some((rows, _)) = self.read_known(scope)? {
                return Ok(rows);
            }
            let mut state = self.state.write();
            if let Some((ticket, other)) = state.set_flights.get(scope).cloned() {
                drop(state);
                // A load from before some change may lack a write that this caller has seen return.
                match other.wait() {
                    outcome if ticket >= asked_at => return outcome,
                    _ => continue,
                }
            }
            if self.is_known(&state, scope) {
                continue;
            }
            let (ticket, (pilot, own_flight)) = (state.guard.issue(), flight());
            state.set_flights.insert(scope.clone(), (ticket, own_flight));
            drop(state);
            let outcome = Claim { load: Load { engine: self, ticket }, scope }.run(pilot);
            self.enforce_budget();
            return outcome;
        }
    }

    fn is_known(&self, state: &State<R>, scope: &Scope<R>) -> bool {
        match scope {
            Some(value) => state.known.has_list(value, self.now()),
            None => state.known.is_complete(self.now()),
        }
    }

    pub(super) fn read_known(&self, scope: &Scope<R>) -> Result<Option<Answer<R>>> {
        self.expire_rows();
        let plan = self.plan(&self.state.read(), scope);
        plan.map(|plan| self.carry_out(scope, plan, true)).transpose()
    }

    /// Reads the source only if the plan has missing keys. Keeping the answer for the next caller
    /// takes the write lock, so a caller that may not wait does that only if the lock is free.
    pub(super) fn carry_out(
        &self,
        scope: &Scope<R>,
        plan: Plan<R>,
        may_wait: bool,
    ) -> Result<Answer<R>> {
        let Plan { last, mut held, missing, untidy, stamp } = plan;
        let hit = missing.is_empty();
        let mut more = Vec::new();
        if !hit {
            let admit = if scope.is_some() { Admit::Evicting } else { Admit::IfRoom };
            match (self.fetch_in_bulk(missing, admit), scope) {
                // The dirty keys are fetched whatever their index values, and may hold a bad row.
                (Err(error), Some(value)) if blames_a_row(&error) => {
                    let rows = self.select(Selection::Index(value))?;
                    return Ok((Rows::from_keyed(rows), false));
                }
                (found, _) => more.extend(found?),
            }
            more.retain(|(_, row)| scope.as_ref().is_none_or(|value| has_value(&**row, value)));
        }
        match last {
            Some(last) if more.is_empty() => return Ok((last, hit)),
            Some(last) => held.extend(last.iter().map(|row| (row.key(), row.clone()))),
            None => {}
        }
        if self.idles && scope.is_none() {
            held.iter().for_each(|(key, _)| drop(self.rows.get(key)));
        }
        held.append(&mut more);
        let rows = Rows::from_keyed(held);
        if untidy || !hit || self.keeps_answer(scope) {
            let state = if may_wait { Some(self.state.write()) } else { self.state.try_write() };
            if let Some(mut state) = state {
                self.settle(&mut state, scope, &rows, stamp);
            }
        }
        Ok((rows, hit))
    }

    pub(super) fn plan(&self, state: &State<R>, scope: &Scope<R>) -> Option<Plan<R>> {
        if !self.is_known(state, scope) {
            return None;
        }
        let (known, dirty) = (&state.known, state.known.dirty.keys());
        let missing = dirty.iter().cloned().collect();
        let mut plan =
            Plan { last: None, held: Vec::new(), missing, untidy: false, stamp: state.stamp() };
        let Some(value) = scope else {
            plan.missing.extend(known.unloaded.keys().iter().cloned());
            plan.last = known.answer.clone();
            if plan.last.is_none() {
                plan.held.reserve(self.rows.len() + plan.missing.len());
                self.rows.for_each(|key, row| plan.held.push((key.clone(), row.clone())));
            }
            return Some(plan);
        };
        let Some(list) = known.lists.get(value) else {
            return Some(Plan { last: Some(Rows::from_sorted([])), ..plan });
        };
        plan.last = list.answer.clone();
        for key in if list.answer.is_some() { Vec::new() } else { list.keys() } {
            match self.recall(state, key) {
                Some(Some(row)) if has_value(&*row, value) => plan.held.push((key.clone(), row)),
                Some(_) => plan.untidy = true,
                None if dirty.contains(key) => {}
                None => plan.missing.push(key.clone()),
            }
        }
        Some(plan)
    }

    /// Where the policy or the idle timer must hear of each row's use, no answer can stand in.
    fn keeps_answer(&self, scope: &Scope<R>) -> bool {
        !self.idles && (scope.is_none() || self.account.is_none())
    }

    /// Keeps an answer for the next caller, if it still is the whole truth.
    fn settle(&self, state: &mut State<R>, scope: &Scope<R>, rows: &Rows<R>, stamp: (Ticket, u64)) {
        if state.stamp() != stamp || !state.known.dirty.keys().is_empty() {
            return;
        }
        let keep = self.keeps_answer(scope);
        match scope {
            Some(value) => state.known.lists.settle(value, rows, keep),
            None if keep
                && rows.len() == self.rows.len()
                && state.known.unloaded.keys().is_empty() =>
            {
                state.known.answer = self.is_known(state, scope).then(|| rows.clone());
            }
            None => {}
        }
        self.report_use(state);
    }
}

impl<R: Row> Claim<'_, R> {
    fn run(self, pilot: Pilot<Rows<R>>) -> Result<Rows<R>> {
        let Load { engine, ticket } = self.load;
        let _awaited = Awaited::begin();
        let outcome = match self.scope {
            Some(value) => engine.load_list(value, ticket),
            None => engine.load_table(),
        };
        drop(self);
        pilot.land(outcome.clone());
        outcome
    }
}

impl<R: Row> Drop for Claim<'_, R> {
    fn drop(&mut self) {
        self.load.engine.state.write().set_flights.remove(self.scope);
    }
}
