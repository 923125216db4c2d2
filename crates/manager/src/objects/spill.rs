//! Moves objects out of memory when the budget asks for room.

use std::sync::Arc;

use daytank_memory_cache::Shed;
use daytank_model::Result;

use super::ObjectEviction;
use super::claim::Claim;
use super::held::Held;
use super::saving::BATCH;
use super::set::{Key, Set, State};

/// An object is cold if its last use lies in this first fraction of the time since a victim's.
const COLD_SHARE: u64 = 4;

/// The most that cold objects add to a write.
const COLD_BYTES: usize = 1 << 20;

impl Shed for Set {
    fn shed(&self, amount: u64) -> Result<bool> {
        self.expire_memory();
        let outcome = self.spill(amount);
        self.announce();
        let has_freed = outcome?;
        self.trim_store()?;
        self.save_notes_if_full()?;
        Ok(has_freed)
    }
}

impl Set {
    /// Undoes a move to memory for which no room could be made.
    pub(super) fn send_back(&self, key: &Key) {
        let mut state = self.state.lock();
        if !state.claims.has(key)
            && self.tier.peek(&**key).is_some_and(|held| held.is_backed_up())
            && let Some(held) = self.tier.remove(&**key)
        {
            self.leave(&mut state, key, &held);
        }
    }

    pub(super) fn is_over_budget(&self) -> bool {
        self.account.budget().used() > self.account.budget().limit()
    }

    fn spill(&self, amount: u64) -> Result<bool> {
        let Ok(mut claim) = self.enter() else { return Ok(false) };
        let has_freed = self.evict(&mut claim, amount);
        if claim.keys().is_empty() {
            return Ok(has_freed);
        }
        self.claim_cold_objects(&mut claim);
        let outcome = self.save(claim.keys());
        let mut state = self.state.lock();
        for key in claim.keys() {
            let Some(held) = state.leaving.remove(key) else { continue };
            if outcome.is_ok() {
                self.leave(&mut state, key, &held);
                self.record(&mut state, key.clone(), ObjectEviction::Spilled);
            } else {
                self.readmit(&mut state, key.clone(), held);
            }
        }
        outcome.map(|()| true)
    }

    /// Takes victims out of the tier, and claims those that have to be written before they can go.
    fn evict(&self, claim: &mut Claim<'_>, amount: u64) -> bool {
        let mut state = self.state.lock();
        let (mut freed, mut busy) = (0, Vec::new());
        // Another thread may have made the room meanwhile.
        let is_needed = self.is_over_budget();
        while is_needed && freed < amount && claim.keys().len() < BATCH {
            let Some((key, held)) = self.tier.evict() else { break };
            if state.claims.has(&key) {
                busy.push((key, held));
                continue;
            }
            freed += self.cost(&key, &held);
            if held.is_backed_up() {
                self.leave(&mut state, &key, &held);
                self.record(&mut state, key, ObjectEviction::Spilled);
            } else {
                claim.try_add(&mut state, &key);
                state.leaving.insert(key, held);
            }
        }
        busy.into_iter().for_each(|(key, held)| self.readmit(&mut state, key, held));
        self.forget(&mut state, None);
        freed > 0
    }

    /// Adds objects that will soon have to be written anyway to a write that must be made now.
    /// They stay in memory, and later leave it with no write of their own.
    fn claim_cold_objects(&self, claim: &mut Claim<'_>) {
        let mut state = self.state.lock();
        // The search visits every object, so it waits until enough have moved out to pay for it.
        let spills = self.counters.spills.get();
        if spills.abs_diff(state.spills_at_search) < self.tier.len() as u64 / 16 {
            return;
        }
        state.spills_at_search = spills;
        let victims = state.leaving.values().map(|held| held.used_at());
        let oldest = victims.min().unwrap_or_default();
        let limit = oldest + self.stamp().saturating_sub(oldest) / COLD_SHARE;
        drop(state);

        let mut cold = Vec::new();
        self.tier.for_each(|key, held| {
            if !held.is_backed_up() && held.used_at() < limit {
                cold.push((held.used_at(), held.envelope.len(), key.clone()));
            }
        });
        cold.sort_unstable();
        let (mut state, mut bytes) = (self.state.lock(), 0);
        for (_, size, key) in cold.into_iter().take(BATCH) {
            bytes += size;
            if bytes <= COLD_BYTES {
                claim.try_add(&mut state, &key);
            }
        }
    }

    /// Lets go of an object that the store has, noting any reads that the store has not heard of.
    fn leave(&self, state: &mut State, key: &Key, held: &Held) {
        if held.touched.get() {
            state.notes.add(key.clone(), held.meta(self.time_to_idle));
        }
        self.forget(state, Some(held));
    }

    fn readmit(&self, state: &mut State, key: Key, held: Arc<Held>) {
        state.backups -= u64::from(held.stored.get());
        self.admit(state, key, held);
    }
}
