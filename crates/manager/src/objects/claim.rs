//! Takes turns on keys, so that I/O for one key holds up no other.
//!
//! Whoever reads or writes a key's row, or replaces it in memory, holds its claim. Only a holder of
//! lower keys, or of none, may wait for a key. Hits need no claim.

use daytank_model::{Error, ErrorKind, Result};
use parking_lot::MutexGuard;

use super::quote;
use super::set::{Key, Keys, Set, State};

#[derive(Default)]
pub(super) struct Claims {
    keys: Keys,
    holders: usize,
    /// Someone has the whole set, or waits for the present holders to finish.
    exclusive: bool,
    /// While a sweep lists the store, the keys whose rows may have changed under it.
    pub(super) disturbed: Option<Keys>,
}

/// The turn on some keys, or on the whole set. Dropping it takes the set's lock.
pub(super) struct Claim<'a> {
    set: &'a Set,
    keys: Vec<Key>,
    exclusive: bool,
}

impl Set {
    /// Starts a claim on no keys yet.
    pub(super) fn enter(&self) -> Result<Claim<'_>> {
        let mut state = self.wait_for_entry()?;
        state.claims.holders += 1;
        Ok(Claim { set: self, keys: Vec::new(), exclusive: false })
    }

    pub(super) fn claim(&self, key: &Key) -> Result<Claim<'_>> {
        let mut claim = self.enter()?;
        claim.wait_for(key);
        Ok(claim)
    }

    pub(super) fn claim_all(&self) -> Result<Claim<'_>> {
        let mut state = self.wait_for_entry()?;
        state.claims.exclusive = true;
        self.released.wait_while(&mut state, |state| state.claims.holders > 0);
        state.claims.holders += 1;
        Ok(Claim { set: self, keys: Vec::new(), exclusive: true })
    }

    fn wait_for_entry(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        self.released.wait_while(&mut state, |state| state.claims.exclusive);
        if !state.is_open() {
            let message = format!("the cache set {} is closed", quote(&self.name));
            return Err(Error::new(ErrorKind::Cancelled, message));
        }
        Ok(state)
    }
}

impl Claims {
    pub(super) fn has(&self, key: &str) -> bool {
        self.keys.contains(key)
    }
}

impl Claim<'_> {
    pub(super) fn wait_for(&mut self, key: &Key) {
        let mut state = self.set.state.lock();
        while !self.try_add(&mut state, key) {
            self.set.released.wait(&mut state);
        }
    }

    pub(super) fn try_add(&mut self, state: &mut State, key: &Key) -> bool {
        let is_free = state.claims.keys.insert(key.clone());
        if is_free {
            self.keys.push(key.clone());
        }
        is_free
    }

    pub(super) fn keys(&self) -> &[Key] {
        &self.keys
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let claims = &mut self.set.state.lock().claims;
        for key in self.keys.drain(..) {
            claims.keys.remove(&key);
            if let Some(disturbed) = &mut claims.disturbed {
                disturbed.insert(key);
            }
        }
        claims.holders -= 1;
        claims.exclusive &= !self.exclusive;
        self.set.released.notify_all();
    }
}
