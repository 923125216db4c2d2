//! Reads by key.

use std::sync::Arc;

use daytank_model::{Result, Row, Selection};
use foldhash::HashMap;

use super::engine::{Engine, Load, blames_a_row, find};
use super::fill::Admit;
use super::reads::distinct;
use super::state::{Found, State};
use crate::flight::{Pilot, flight};

/// The keys that one caller is loading. They leave the list of flights even if it panics.
struct Claim<'e, R: Row> {
    load: Load<'e, R>,
    keys: Vec<R::Key>,
    pilot: Pilot<Found<R>>,
}

impl<R: Row> Engine<R> {
    /// The rows of those keys that exist, from memory, from loads under way, and from one load of
    /// the rest.
    pub(super) fn fetch(
        &self,
        keys: impl IntoIterator<Item = R::Key>,
        admit: Admit,
    ) -> Result<HashMap<R::Key, Arc<R>>> {
        self.expire_rows();
        self.end_doubts();
        let (pilot, own_flight) = flight();
        let (mut found, mut joined, mut mine) = (HashMap::default(), Vec::new(), Vec::new());
        let now = self.now();
        let mut state = self.state.write();
        for key in keys {
            if let Some(row) = self.rows.peek(&key) {
                found.insert(key, row);
            } else if let Some(other) = state.key_flights.get(&key) {
                joined.extend((!pilot.flies(other)).then(|| (key, other.clone())));
            } else if !state.known.is_absent(&key, now) {
                state.key_flights.insert(key.clone(), own_flight.clone());
                mine.push(key);
            }
        }
        let ticket = (!mine.is_empty()).then(|| state.guard.issue());
        drop(state);

        // A caller lands its own flight before it waits for another, so waits form no cycle.
        if let Some(ticket) = ticket {
            let loaded =
                Claim { load: Load { engine: self, ticket }, keys: mine, pilot }.run(admit);
            self.enforce_budget();
            found.extend(loaded?.iter().map(|(key, row)| (key.clone(), row.clone())));
        }
        let mut again = Vec::new();
        for (key, other) in joined {
            match other.wait() {
                Err(error) if blames_a_row(&error) => again.push(key),
                rows => found.extend(rows?.get(&key).cloned().map(|row| (key, row))),
            }
        }
        found.extend(self.select(Selection::Keys(&distinct(again)))?);
        Ok(found)
    }

    /// What memory says of a key: its row, that it has none, or nothing.
    pub(super) fn recall(&self, state: &State<R>, key: &R::Key) -> Option<Option<Arc<R>>> {
        match self.rows.get(key) {
            Some(row) => Some(Some(row)),
            // An expired row that is still in the map has not been noted as unloaded yet.
            None => (state.known.is_absent(key, self.now()) && self.rows.peek(key).is_none())
                .then_some(None),
        }
    }
}

impl<R: Row> Claim<'_, R> {
    fn run(self, admit: Admit) -> Result<Found<R>> {
        let outcome = self.query(admit);
        // A failure must not be shared with a caller who comes after it.
        self.leave();
        self.pilot.land(outcome.clone());
        outcome
    }

    fn query(&self, admit: Admit) -> Result<Found<R>> {
        let Load { engine, ticket } = self.load;
        let mut batch = engine.batch(engine.select_keys(&self.keys)?, admit);
        let (now, until) = (engine.now(), engine.deadline());
        let mut state = engine.state.write();
        for key in self.keys.iter().filter(|key| find(&batch.rows, key).is_none()) {
            if state.guard.allows(ticket, key) && engine.rows.peek(key).is_none() {
                state.known.learn_absent(key.clone(), now, until);
            }
        }
        engine.fill_all(&mut state, ticket, &mut batch);
        drop(state);
        Ok(Arc::new(batch.rows.into_iter().collect()))
    }

    fn leave(&self) {
        let flights = &mut self.load.engine.state.write().key_flights;
        for key in &self.keys {
            if flights.get(key).is_some_and(|flight| self.pilot.flies(flight)) {
                flights.remove(key);
            }
        }
        if flights.capacity() > 8 * flights.len() + 256 {
            flights.shrink_to_fit();
        }
    }
}

impl<R: Row> Drop for Claim<'_, R> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.leave();
        }
    }
}
