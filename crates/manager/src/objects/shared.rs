//! The writes of a shared set. The store has every object, and memory only copies, which are never
//! written back.

use std::sync::Arc;

use daytank_model::{ObjectChange, Result, SetControl, WriteGuard, Written};

use super::fill::Filler;
use super::following::Ticket;
use super::held::Held;
use super::set::{Key, Set, State};
use super::tenure::random;

impl Set {
    /// Puts or removes an object. A `filler` gives way to any write since it found the key empty.
    pub(super) fn write_through(
        &self,
        key: &Key,
        mut new: Option<Held>,
        filler: Option<&Filler<'_>>,
    ) -> Result<()> {
        self.in_present_term(|control| {
            let _claim = self.claim(key)?;
            let state = self.state.lock();
            let ticket = state.ticket();
            let Some(mut guard) = ticket.term.map(logged) else { return Ok(false) };
            if let Some(filler) = filler {
                let Some(since) = filler.unchanged_until(&state) else { return Ok(true) };
                guard.since = Some(since);
            }
            drop(state);
            let change =
                new.as_ref().map_or(ObjectChange::Remove(key), |new| self.put_change(key, new));
            let outcome = self.guarded(|| control.write_in(&self.name, guard, &[change]));

            let state = &mut *self.state.lock();
            self.drop_copy(state, key);
            state.fills.remove(key);
            state.needs_recount |= outcome.is_err();
            let Some(written) = outcome? else { return Ok(false) };
            self.count(state, &[change], &written);
            if let Some((mut new, place)) = new.take().zip(written.position)
                && self.account.budget().used() + self.cost(key, &new)
                    <= self.account.budget().limit()
                && self.may_keep(state, ticket, place)
            {
                new.as_of = place.number;
                new.stored.set(true);
                self.admit(state, key.clone(), Arc::new(new));
            }
            Ok(true)
        })
    }

    pub(super) fn clear_through(&self) -> Result<()> {
        self.in_present_term(|control| {
            let _claim = self.claim_all()?;
            let Some(guard) = self.state.lock().term.map(logged) else { return Ok(false) };
            let outcome = self.guarded(|| control.clear_in(&self.name, guard));
            let mut state = self.state.lock();
            self.forget_all(&mut state);
            state.needs_recount = outcome.is_err();
            outcome.inspect(|_| self.counters.reset())
        })
    }

    /// Makes touches and evictions, but not of keys that anyone has written since the ticket. They
    /// change no value, so they are not logged. Gives the keys that were left alone.
    pub(super) fn tend(&self, ticket: Ticket, changes: &[ObjectChange<'_>]) -> Result<Vec<String>> {
        let written = match self.store.control().zip(ticket.term) {
            Some((control, term)) if !changes.is_empty() => {
                let mut guard = WriteGuard::new(term);
                guard.since = Some(ticket.cursor);
                self.guarded(|| control.write_in(&self.name, guard, changes))?
            }
            _ => None,
        };
        // Under a term that is over, the next poll drops everything anyway.
        let written = written.unwrap_or_else(|| {
            let mut nothing = Written::default();
            nothing.skipped = changes.iter().map(|change| change.key().to_owned()).collect();
            nothing
        });
        let state = &mut *self.state.lock();
        for change in changes {
            match change {
                ObjectChange::Remove(key) => self.drop_copy(state, key),
                _ => state.notes.remove(change.key()),
            }
        }
        self.count(state, changes, &written);
        Ok(written.skipped)
    }

    /// Runs a write that says whether its term still stood, and once more in the next term if not.
    fn in_present_term(
        &self,
        mut write: impl FnMut(&dyn SetControl) -> Result<bool>,
    ) -> Result<()> {
        let Some(control) = self.store.control() else { return Err(self.deposed()) };
        self.ensure_lease()?;
        if write(control)? {
            return Ok(());
        }
        self.sync()?;
        if write(control)? { Ok(()) } else { Err(self.deposed()) }
    }

    fn count(&self, state: &mut State, changes: &[ObjectChange<'_>], written: &Written) {
        for change in changes {
            state.expect_expiry(change);
            if let ObjectChange::Put(_, value, _) = change
                && written.skipped.is_empty()
            {
                state.usage.add(value.len() as u64);
            }
        }
        state.discount(written.displaced);
    }
}

fn logged(term: u64) -> WriteGuard {
    let mut guard = WriteGuard::new(term);
    guard.stamp = Some(random());
    guard
}
