//! Loads the rows of one index value, and records that its list is complete.

use daytank_model::{Moment, Result, Row, Selection};

use super::Rows;
use super::engine::{Engine, Keyed};
use super::fill::Admit;
use super::guard::Ticket;
use super::state::State;

impl<R: Row> Engine<R> {
    /// Queries one index value, and records that its list is complete.
    pub(super) fn load_list(&self, value: &R::IndexValue, ticket: Ticket) -> Result<Rows<R>> {
        if let Some(rows) = self.restore_list(value, ticket)? {
            return Ok(rows);
        }
        // The restore may have ended just now, and left the table complete.
        if let Some(rows) = self.recall_set(&Some(value.clone())) {
            return Ok(rows);
        }
        let until = self.deadline();
        let fetched = self.select(Selection::Index(value))?;
        let mut batch = self.batch(fetched, Admit::Evicting);
        let mut state = self.state.write();
        self.complete_list(&mut state, (value, until), &batch.rows, (ticket, Vec::new()));
        self.fill_all(&mut state, ticket, &mut batch);
        drop(state);
        Ok(Rows::from_sorted(batch.rows.into_iter().map(|(_, row)| row)))
    }

    fn list_fits(&self, keys: usize) -> bool {
        self.account.as_ref().is_none_or(|account| {
            let cost = account.cost(16 * size_of::<R::Key>()).saturating_mul(keys as u64 / 8);
            cost <= account.budget().limit() / 4
        })
    }

    /// Takes one index value's list from the snapshot, and answers as if it had always been known.
    fn restore_list(&self, value: &R::IndexValue, ticket: Ticket) -> Result<Option<Rows<R>>> {
        let until = self.deadline();
        let Some(stored) = self.select_stored(Selection::Index(value)) else { return Ok(None) };
        let mut batch = self.batch(stored, Admit::Evicting);
        let mut state = self.state.write();
        if state.warm.is_some() {
            let changed = state.changed_since_snapshot();
            self.complete_list(&mut state, (value, until), &batch.rows, (ticket, changed));
        }
        self.fill_all(&mut state, ticket, &mut batch);
        drop(state);
        Ok(self.read_known(&Some(value.clone()))?.map(|(rows, _)| rows))
    }

    /// Records that a list is complete, given the rows read and the keys that the read cannot vouch
    /// for. A list that would take much of the budget is not worth the rows that it would displace.
    fn complete_list(
        &self,
        state: &mut State<R>,
        (value, until): (&R::IndexValue, Moment),
        rows: &Keyed<R>,
        (ticket, unsure): (Ticket, Vec<R::Key>),
    ) {
        if !state.guard.is_void(ticket) && self.list_fits(rows.len()) {
            let keys = rows.iter().map(|(key, _)| key.clone()).collect();
            state.known.lists.complete(value.clone(), keys, until);
            for key in unsure.into_iter().chain(state.guard.lost_by(ticket)) {
                self.suspect(state, &key, self.rows.peek(&key).as_deref());
            }
        }
    }
}
