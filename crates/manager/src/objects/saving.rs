//! Writes to the store, and keeps the books on what it holds.

use std::panic::{AssertUnwindSafe, catch_unwind};

use daytank_model::{Error, ErrorKind, ObjectChange, ObjectMeta, Result, SetControl, WriteGuard};

use super::following::Ticket;
use super::held::Held;
use super::set::{ByKey, Key, Set, State};

/// How many objects go to the store in one write.
pub(super) const BATCH: usize = 512;

/// The notes are written once they take about this much memory.
const NOTE_BYTES: usize = 64 << 10;

/// The reads of objects that are not in memory, until there are enough to be worth a write.
/// Losing them in a kill costs access counts and idle time, never a value.
#[derive(Default)]
pub(super) struct Notes {
    metas: ByKey<ObjectMeta>,
    bytes: usize,
}

impl Notes {
    pub(super) fn add(&mut self, key: Key, meta: ObjectMeta) {
        let size = Self::size(&key);
        if self.metas.insert(key, meta).is_none() {
            self.bytes += size;
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<ObjectMeta> {
        self.metas.get(key).copied()
    }

    pub(super) fn remove(&mut self, key: &str) {
        if self.metas.remove(key).is_some() {
            self.bytes -= Self::size(key);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Key, &ObjectMeta)> {
        self.metas.iter()
    }

    fn size(key: &str) -> usize {
        key.len() + 96
    }
}

impl Set {
    pub(super) fn flush(&self) -> Result<()> {
        drop(self.enter()?);
        self.ensure_lease()?;
        self.expire_memory();
        for keys in self.unsaved().chunks(BATCH) {
            let mut claim = self.enter()?;
            keys.iter().for_each(|key| claim.wait_for(key));
            self.save(keys)?;
        }
        self.trim_store()?;
        self.report_loss()
    }

    pub(super) fn close(&self) -> Result<()> {
        let Ok(mut claim) = self.claim_all() else { return Ok(()) };
        self.unsaved().chunks(BATCH).try_for_each(|keys| self.save(keys))?;
        self.report_loss()?;
        let mut state = self.state.lock();
        self.tier.clear();
        state.backups = 0;
        self.forget(&mut state, None);
        drop(state);
        while !self.is_shared && self.trim_some(&mut claim)? {}
        self.release();
        self.shut(&mut self.state.lock());
        drop(claim);
        self.announce();
        Ok(())
    }

    /// Closes the set without saving anything.
    pub(super) fn abandon(&self) {
        if let Ok(_claim) = self.claim_all() {
            self.shut(&mut self.state.lock());
        }
    }

    pub(super) fn save_notes_if_full(&self) -> Result<()> {
        if self.state.lock().notes.bytes < NOTE_BYTES {
            return Ok(());
        }
        let Ok(mut claim) = self.enter() else { return Ok(()) };
        let Some(_turn) = self.upkeep.saving_notes.try_lock() else { return Ok(()) };
        let mut state = self.state.lock();
        let mut keys: Vec<_> = state.notes.iter().map(|(key, _)| key.clone()).collect();
        keys.retain(|key| claim.try_add(&mut state, key));
        drop(state);
        keys.sort_unstable();
        self.save(&keys)
    }

    /// Brings the rows of claimed keys up to date with memory and the notes.
    pub(super) fn save(&self, keys: &[Key]) -> Result<()> {
        let state = self.state.lock();
        let known = |key: &Key| (self.resident(&state, key), state.notes.get(key));
        let known: Vec<_> = keys.iter().map(known).collect();
        let ticket = state.ticket();
        drop(state);
        let changes = keys.iter().zip(&known).filter_map(|(key, (held, note))| match held {
            Some(held) if !held.is_backed_up() => Some(self.put_change(key, held)),
            Some(held) => {
                let touch = || ObjectChange::Touch(key, held.meta(self.time_to_idle));
                held.touched.set(false).then(touch)
            }
            None => note.map(|meta| ObjectChange::Touch(key, meta)),
        });
        self.write_back(ticket, &changes.collect::<Vec<_>>()).map(drop)
    }

    /// Makes changes that the cache decided on by itself, from what it knew at the ticket. Gives the
    /// keys that were left alone, because a sharer has written them since.
    pub(super) fn write_back(
        &self,
        ticket: Ticket,
        changes: &[ObjectChange<'_>],
    ) -> Result<Vec<String>> {
        if self.is_shared {
            self.tend(ticket, changes)
        } else {
            self.write(changes).map(|()| Vec::new())
        }
    }

    pub(super) fn put_change<'a>(&self, key: &'a str, held: &'a Held) -> ObjectChange<'a> {
        held.touched.set(false);
        ObjectChange::Put(key, held.envelope.bytes(), held.meta(self.time_to_idle))
    }

    /// Changes the rows of claimed keys. Every change that an owner makes to single rows goes through here.
    pub(super) fn write(&self, changes: &[ObjectChange<'_>]) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let outcome = self.fenced(
            |control, guard| {
                Ok(control.write_in(&self.name, guard, changes)?.map(|it| it.displaced))
            },
            || self.store.write(&self.name, changes),
        );
        let mut state = self.state.lock();
        for &change in changes {
            state.expect_expiry(&change);
            match outcome {
                Ok(_) => self.book(&mut state, change),
                Err(_) => self.doubt(&mut state, change),
            }
        }
        outcome.map(|displaced| state.discount(displaced))
    }

    /// Writes in this owner's term, or plainly if the store knows of no terms.
    pub(super) fn fenced<T>(
        &self,
        in_term: impl FnOnce(&dyn SetControl, WriteGuard) -> Result<Option<T>>,
        plainly: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(control) = self.store.control() else { return self.guarded(plainly) };
        let term = self.state.lock().term.ok_or_else(|| self.deposed())?;
        self.guarded(|| in_term(control, WriteGuard::new(term)))?.ok_or_else(|| self.deposed())
    }

    /// Turns a panic in a user's store into a failure, which the books know how to take.
    pub(super) fn guarded<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(call))
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Panicked, "the object store panicked")))
    }

    fn book(&self, state: &mut State, change: ObjectChange<'_>) {
        state.notes.remove(change.key());
        let value = match change {
            ObjectChange::Touch(..) => return,
            ObjectChange::Remove(_) => None,
            ObjectChange::Put(_, value, _) => {
                state.usage.add(value.len() as u64);
                Some(value)
            }
        };
        if let Some(held) = self.resident(state, change.key()) {
            let is_backup = value.is_some_and(|value| std::ptr::eq(value, held.envelope.bytes()));
            state.backups += u64::from(is_backup);
            state.backups -= u64::from(held.stored.set(is_backup));
            held.doubtful.set(false);
        }
    }

    fn doubt(&self, state: &mut State, change: ObjectChange<'_>) {
        let is_touch = matches!(change, ObjectChange::Touch(..));
        state.needs_recount |= !is_touch;
        if let Some(held) = self.resident(state, change.key()) {
            if is_touch { &held.touched } else { &held.doubtful }.set(true);
        }
    }

    /// The keys that a flush has to write, in the order in which claims may be waited for.
    fn unsaved(&self) -> Vec<Key> {
        let state = self.state.lock();
        let noted = state.notes.iter().map(|(key, _)| key);
        let mut keys: Vec<_> = state.leaving.keys().chain(noted).cloned().collect();
        self.tier.for_each(|key, held| {
            if !held.is_backed_up() || held.touched.get() {
                keys.push(key.clone());
            }
        });
        drop(state);
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    fn shut(&self, state: &mut State) {
        self.forget_all(state);
        (state.reservation, state.term, state.poller) = (None, None, None);
    }
}
