//! Every write to the store. Each changes the store first, so a failure leaves memory as it was.
//!
//! In a shared set the store has every object, and memory only copies, which are never written back.

use std::sync::Arc;

use daytank_model::{ObjectChange, Result, SetControl, WriteGuard};
use parking_lot::Mutex;

use super::backing::{BackingStore, catching};
use super::computation::Computation;
use super::key::Key;
use super::memory::{Entry, Memory, Unsaved};
use super::ownership::{Ownership, Ticket, random};

pub(super) struct Writer {
    memory: Arc<Memory>,
    backing: Arc<BackingStore>,
    ownership: Arc<Ownership>,
    /// Keeps two threads from saving the same reads. Nobody waits for it.
    saving_touches: Mutex<()>,
}

impl Writer {
    pub(super) fn new(
        memory: Arc<Memory>,
        backing: Arc<BackingStore>,
        ownership: Arc<Ownership>,
    ) -> Self {
        Self { memory, backing, ownership, saving_touches: Mutex::default() }
    }

    /// Puts or removes an object. A computed one is left out if a write has overtaken it.
    pub(super) fn set(
        &self,
        key: &Key,
        mut new: Option<Entry>,
        computed: Option<&Computation>,
    ) -> Result<()> {
        self.ownership.ensure_lease()?;
        if self.ownership.is_shared() {
            return self
                .in_present_term(|control| self.set_shared(control, key, &mut new, computed));
        }
        let _guard = self.ownership.locks().lock(key)?;
        if computed.is_some_and(|computation| !computation.is_current()) {
            return Ok(());
        }
        let outcome = match new {
            Some(new) => self.replace(key, new),
            None => self.remove(key),
        };
        self.ownership.computations().void(key);
        outcome
    }

    pub(super) fn clear(&self) -> Result<()> {
        let name = self.backing.name();
        self.ownership.ensure_lease()?;
        if self.ownership.is_shared() {
            return self.in_present_term(|control| {
                let _all = self.ownership.locks().lock_all()?;
                let Some(guard) = self.ownership.ticket().term.map(stamped) else {
                    return Ok(false);
                };
                let outcome = catching(|| control.clear_in(name, guard));
                self.ownership.forget_all();
                outcome
                    .inspect(|_| self.memory.events().reset())
                    .inspect_err(|_| self.backing.ask_for_recount())
            });
        }
        let _all = self.ownership.locks().lock_all()?;
        let outcome = self.fenced(
            |control, guard| Ok(control.clear_in(name, guard)?.then_some(())),
            || self.backing.store().clear(name),
        );
        if outcome.is_ok() {
            self.ownership.forget_all();
            self.memory.events().reset();
        } else {
            self.ownership.computations().void_all();
            self.memory.doubt_all();
            self.backing.ask_for_recount();
        }
        outcome
    }

    /// Brings the rows of locked keys up to date with memory.
    pub(super) fn save(&self, keys: &[Key]) -> Result<()> {
        let ticket = self.ownership.ticket();
        let known: Vec<Unsaved> = keys.iter().map(|key| self.memory.peek(key)).collect();
        let changes = keys.iter().zip(&known).filter_map(|(key, (entry, touch))| match entry {
            Some(entry) => entry.change(key, self.memory.time_to_idle()),
            None => touch.map(|meta| ObjectChange::Touch(key, meta)),
        });
        self.write_back(ticket, &changes.collect::<Vec<_>>()).map(drop)
    }

    pub(super) fn save_touches_if_full(&self) -> Result<()> {
        let Some(_turn) = self.saving_touches.try_lock() else { return Ok(()) };
        let Some(mut keys) = self.memory.full_touches() else { return Ok(()) };
        let Ok(mut guard) = self.ownership.locks().enter() else { return Ok(()) };
        keys.retain(|key| guard.try_lock(key));
        keys.sort_unstable();
        self.save(&keys)
    }

    /// Makes changes that the cache decided on by itself, from what it knew at the ticket. Gives the
    /// keys that were left alone, because a sharer has written them since.
    pub(super) fn write_back(
        &self,
        ticket: Ticket,
        changes: &[ObjectChange<'_>],
    ) -> Result<Vec<String>> {
        if changes.is_empty() {
            return Ok(Vec::new());
        }
        if !self.ownership.is_shared() {
            return self.write(changes).map(|()| Vec::new());
        }
        // Touches and evictions change no value, so they are not logged.
        let mut written = None;
        if let Some((control, term)) = self.backing.store().control().zip(ticket.term) {
            let mut guard = WriteGuard::new(term);
            guard.since = Some(ticket.cursor);
            written = catching(|| control.write_in(self.backing.name(), guard, changes))?;
        }
        for change in changes {
            match change {
                ObjectChange::Remove(key) => self.memory.remove(key),
                _ => self.memory.forget_touch(change.key()),
            }
        }
        let Some(written) = written else {
            // The term is over, and the next poll drops everything anyway.
            return Ok(changes.iter().map(|change| change.key().to_owned()).collect());
        };
        self.backing.book(changes, Some(written.displaced));
        Ok(written.skipped)
    }

    fn replace(&self, key: &Key, new: Entry) -> Result<()> {
        let Some((reserved, old)) = self.memory.reserve(key, &new) else {
            return self.write_entry(key, &new).map(|()| self.memory.remove(key));
        };
        // No older value may be in the store when `new` goes to memory.
        let backed_up =
            match old {
                // With the row gone, further puts of a busy key need no I/O at all.
                Some(old) if old.may_have_row() => {
                    self.write(&[ObjectChange::Remove(key)]).map(|()| false)
                }
                Some(_) => Ok(false),
                // Here the row is the only copy, and a removal whose reply was lost would lose both values.
                None => catching(|| self.backing.store().read(self.backing.name(), key)).and_then(
                    |row| row.map_or(Ok(false), |_| self.write_entry(key, &new).map(|()| true)),
                ),
            };
        let new = backed_up.as_ref().ok().map(|&is| if is { new.stored_as_of(0) } else { new });
        self.memory.use_reserved(reserved, key, new);
        backed_up.map(drop)
    }

    fn remove(&self, key: &str) -> Result<()> {
        if self.memory.peek(key).0.is_none_or(|old| old.may_have_row()) {
            self.write(&[ObjectChange::Remove(key)])?;
        }
        self.memory.remove(key);
        Ok(())
    }

    fn write_entry(&self, key: &str, entry: &Entry) -> Result<()> {
        self.write(entry.change(key, self.memory.time_to_idle()).as_slice())
    }

    /// Changes the rows of locked keys. Every change that an owner makes to single rows goes through here.
    fn write(&self, changes: &[ObjectChange<'_>]) -> Result<()> {
        let name = self.backing.name();
        let outcome = self.fenced(
            |control, guard| Ok(control.write_in(name, guard, changes)?.map(|it| it.displaced)),
            || self.backing.store().write(name, changes),
        );
        self.memory.note_writes(changes, outcome.is_ok());
        self.backing.book(changes, outcome.as_ref().ok().copied());
        outcome.map(drop)
    }

    /// Writes in this owner's term, or plainly if the store knows of no terms.
    fn fenced<T>(
        &self,
        in_term: impl FnOnce(&dyn SetControl, WriteGuard) -> Result<Option<T>>,
        plainly: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(control) = self.backing.store().control() else { return catching(plainly) };
        let deposed = || self.ownership.deposed();
        let term = self.ownership.ticket().term.ok_or_else(deposed)?;
        catching(|| in_term(control, WriteGuard::new(term)))?.ok_or_else(deposed)
    }

    /// Says whether the term still stood. A computed object gives way to any write since its key
    /// was found empty.
    fn set_shared(
        &self,
        control: &dyn SetControl,
        key: &Key,
        new: &mut Option<Entry>,
        computed: Option<&Computation>,
    ) -> Result<bool> {
        let _guard = self.ownership.locks().lock(key)?;
        let ticket = self.ownership.ticket();
        let Some(mut guard) = ticket.term.map(stamped) else { return Ok(false) };
        if let Some(computation) = computed {
            let Some(since) = computation.unchanged_until(ticket.cursor) else { return Ok(true) };
            guard.since = Some(since);
        }
        let put = new.as_ref().and_then(|new| new.change(key, self.memory.time_to_idle()));
        let changes = [put.unwrap_or(ObjectChange::Remove(key))];
        let outcome = catching(|| control.write_in(self.backing.name(), guard, &changes));
        self.memory.remove(key);
        self.ownership.computations().void(key);
        let Some(written) = outcome.inspect_err(|_| self.backing.ask_for_recount())? else {
            return Ok(false);
        };
        if written.skipped.is_empty() {
            self.backing.book(&changes, Some(written.displaced));
        }
        if let Some((new, place)) = new.take().zip(written.position) {
            self.ownership.if_current(ticket, place, || {
                let (reserved, _) = self.memory.reserve(key, &new)?;
                self.memory.use_reserved(reserved, key, Some(new.stored_as_of(place.number)));
                Some(())
            });
        }
        Ok(true)
    }

    /// Runs a write that says whether its term still stood, and once more in the next term if not.
    fn in_present_term(
        &self,
        mut write: impl FnMut(&dyn SetControl) -> Result<bool>,
    ) -> Result<()> {
        let control = self.backing.store().control().ok_or_else(|| self.ownership.deposed())?;
        if write(control)? {
            return Ok(());
        }
        self.ownership.sync()?;
        if write(control)? { Ok(()) } else { Err(self.ownership.deposed()) }
    }
}

/// The guard of a write that goes in the log.
fn stamped(term: u64) -> WriteGuard {
    let mut guard = WriteGuard::new(term);
    guard.stamp = Some(random());
    guard
}
