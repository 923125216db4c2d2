//! `put`, `remove` and `clear`. Each changes the store first, so a failure leaves memory as it was.

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Codec, Error, ErrorKind, ObjectChange, Result};

use super::envelope::Envelope;
use super::fill::Filler;
use super::held::{Held, deadline};
use super::set::{Key, Set};

impl Set {
    pub(super) fn seal<T: 'static>(
        &self,
        codec: &dyn Codec<T>,
        value: &T,
        time_to_live: Option<Duration>,
    ) -> Result<Envelope> {
        let end_of_life = time_to_live.map(|span| deadline(self.clock.unix_millis(), span));
        let envelope = Envelope::seal(codec, value, end_of_life)?;
        let (size, bound) = (envelope.len() as u64, self.max_store_size);
        if size > bound {
            let message = format!("the object takes {size} bytes, and max_store_size is {bound}");
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        Ok(envelope)
    }

    /// Puts an object. One that comes from a `filler` is left out if a write has overtaken it.
    pub(super) fn put(&self, key: &str, new: Envelope, filler: Option<&Filler<'_>>) -> Result<()> {
        let key = Key::from(key);
        self.expire_memory();
        if self.is_shared {
            self.write_through(&key, Some(Held::new(new, 0, self.stamp())), filler)?;
            return self.trim_store();
        }
        self.ensure_lease()?;
        let claim = self.claim(&key)?;
        if filler.is_some_and(|filler| !filler.is_current(&self.state.lock())) {
            return Ok(());
        }
        let outcome = self.replace(&key, Arc::new(Held::new(new, 0, self.stamp())));
        self.state.lock().fills.remove(&key);
        drop(claim);
        outcome.and_then(|()| self.trim_store())
    }

    pub(super) fn remove(&self, key: &str) -> Result<()> {
        if self.is_shared {
            return self.write_through(&key.into(), None, None);
        }
        self.ensure_lease()?;
        let _claim = self.claim(&key.into())?;
        let old = self.resident(&self.state.lock(), key);
        let outcome = match old {
            Some(old) if !old.may_have_row() => Ok(()),
            _ => self.write(&[ObjectChange::Remove(key)]),
        };
        let mut state = self.state.lock();
        state.fills.remove(key);
        outcome.map(|()| self.forget(&mut state, self.tier.remove(key).as_deref()))
    }

    pub(super) fn clear(&self) -> Result<()> {
        if self.is_shared {
            return self.clear_through();
        }
        self.ensure_lease()?;
        let _claim = self.claim_all()?;
        let outcome = self.fenced(
            |control, guard| Ok(control.clear_in(&self.name, guard)?.then_some(())),
            || self.store.clear(&self.name),
        );
        let mut state = self.state.lock();
        if outcome.is_ok() {
            self.forget_all(&mut state);
            self.counters.reset();
        } else {
            state.fills.clear();
            state.needs_recount = true;
            self.tier.for_each(|_, held| _ = held.doubtful.set(true));
        }
        outcome
    }

    fn replace(&self, key: &Key, new: Arc<Held>) -> Result<()> {
        let mut state = self.state.lock();
        let old = self.resident(&state, key);
        let (cost, freed) =
            (self.cost(key, &new), old.as_ref().map_or(0, |old| self.cost(key, old)));
        let budget = self.account.budget();
        if budget.used().saturating_sub(freed) + cost > budget.limit() {
            drop(state);
            self.write(&[self.put_change(key, &new)])?;
            let mut state = self.state.lock();
            self.forget(&mut state, self.tier.remove(&**key).as_deref());
            return Ok(());
        }

        // The room is taken now, or two puts could both count on it while they wait for the store.
        let promised = cost.saturating_sub(freed);
        state.promised += promised;
        self.forget(&mut state, None);
        drop(state);
        let outcome = self.outdate_row(key, old.as_deref(), &new);
        let mut state = self.state.lock();
        state.promised -= promised;
        match outcome {
            Ok(()) => self.admit(&mut state, key.clone(), new),
            Err(_) => self.forget(&mut state, None),
        }
        outcome
    }

    /// Makes sure that no older value is in the store when `new` goes to memory.
    fn outdate_row(&self, key: &str, old: Option<&Held>, new: &Held) -> Result<()> {
        match old {
            // With the row gone, further puts of a busy key need no I/O at all.
            Some(old) if old.may_have_row() => self.write(&[ObjectChange::Remove(key)]),
            Some(_) => Ok(()),
            // Here the row is the only copy, and a removal whose reply was lost would lose both values.
            None => {
                if self.guarded(|| self.store.read(&self.name, key))?.is_some() {
                    self.write(&[self.put_change(key, new)])?;
                    new.stored.set(true);
                }
                Ok(())
            }
        }
    }
}
