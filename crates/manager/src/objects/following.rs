//! Follows a shared set's log, and drops the copies that others' writes have outdated.
//!
//! Each copy knows where the log ended when it was read or written, so only later entries drop it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use daytank_model::{LogEntry, LogPosition, Result, SetControl};

use super::set::{Set, State};

/// How often a set that is being written counts the store again.
const RECOUNT_EVERY: Duration = Duration::from_secs(5);

/// How far the log has been followed.
#[derive(Default)]
pub(super) struct Trail {
    /// Every entry up to here has been applied.
    cursor: LogPosition,
    /// The places beyond the cursor that copies came from. A store that went back in time may have
    /// lost one of these, even if it still has the cursor.
    ahead: BTreeSet<LogPosition>,
    /// How often everything was dropped.
    restarts: u64,
    /// When the first entry came that the count of the store may lack.
    uncounted_since: Option<Instant>,
}

/// How things stood before a call to the store.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub(super) term: Option<u64>,
    pub(super) cursor: u64,
    restarts: u64,
}

impl Trail {
    /// The highest number that the log is known to have reached.
    pub(super) fn farthest(&self) -> u64 {
        self.ahead.last().unwrap_or(&self.cursor).number
    }

    pub(super) fn restart(&mut self, cursor: LogPosition) {
        *self = Self { cursor, restarts: self.restarts + 1, ..Self::default() };
    }

    /// Whether `entries`, which start at the cursor, carry on from all that was seen. The log had
    /// reached the number `known` before they were asked for.
    fn leads_to(&self, entries: &[LogEntry], known: u64) -> bool {
        let start = (self.cursor.number == 0).then_some(self.cursor);
        let places: Vec<_> =
            start.into_iter().chain(entries.iter().map(|entry| entry.position)).collect();
        let last = places.last().map_or(0, |place| place.number);
        let mut due = self.ahead.iter().take_while(|place| place.number <= last);
        places.first() == Some(&self.cursor)
            && places.windows(2).all(|pair| pair[0].number + 1 == pair[1].number)
            && last >= known
            && due.all(|place| places.binary_search(place).is_ok())
    }
}

impl State {
    pub(super) fn ticket(&self) -> Ticket {
        Ticket { term: self.term, cursor: self.trail.cursor.number, restarts: self.trail.restarts }
    }
}

impl Set {
    /// Says whether to keep what the store had when its log ended at `place`. If the cursor has
    /// passed that place, an entry that outdates it may have gone by.
    pub(super) fn may_keep(&self, state: &mut State, ticket: Ticket, place: LogPosition) -> bool {
        if !self.is_shared {
            return true;
        }
        let trail = &mut state.trail;
        let is_ahead = place.number > trail.cursor.number;
        let may_keep = ticket.restarts == trail.restarts && (is_ahead || place == trail.cursor);
        if may_keep && is_ahead {
            trail.ahead.insert(place);
        }
        may_keep
    }

    /// Catches up with a log that ends at `end` or later.
    pub(super) fn follow(
        &self,
        control: &dyn SetControl,
        end: LogPosition,
        known: u64,
    ) -> Result<()> {
        let cursor = self.state.lock().trail.cursor;
        let entries = if end == cursor {
            Vec::from_iter((end.number > 0).then(|| LogEntry::new(end, None)))
        } else {
            control.log(&self.name, cursor.number)?
        };
        let state = &mut *self.state.lock();
        if !state.trail.leads_to(&entries, known) {
            log::debug!("{:?}: the log does not cover the cursor, so memory is dropped", self.name);
            let usage = state.usage;
            self.forget_all(state);
            state.trail.restart(end);
            (state.usage, state.needs_recount) = (usage, true);
            return Ok(());
        }
        for entry in entries.iter().filter(|entry| entry.position.number > cursor.number) {
            self.apply(state, entry);
            state.trail.cursor = entry.position;
            state.trail.uncounted_since.get_or_insert_with(Instant::now);
        }
        let trail = &mut state.trail;
        trail.ahead.retain(|place| place.number > trail.cursor.number);
        let is_due = |since: &mut Instant| since.elapsed() >= RECOUNT_EVERY;
        state.needs_recount |= trail.uncounted_since.take_if(is_due).is_some();
        Ok(())
    }

    /// Drops this process's copy of an object, and the reads of it that the store has yet to hear of.
    pub(super) fn drop_copy(&self, state: &mut State, key: &str) {
        state.notes.remove(key);
        self.forget(state, self.tier.remove(key).as_deref());
    }

    fn apply(&self, state: &mut State, entry: &LogEntry) {
        let number = entry.position.number;
        let Some(key) = entry.key.as_deref() else {
            let mut outdated = Vec::new();
            self.tier
                .for_each(|key, held| outdated.extend((held.as_of < number).then(|| key.clone())));
            outdated.iter().for_each(|key| self.drop_copy(state, key));
            state.notes = Default::default();
            state.fills.values_mut().for_each(|fill| fill.changed_at = number);
            return;
        };
        if self.tier.peek(key).is_none_or(|held| held.as_of < number) {
            self.drop_copy(state, key);
        }
        if let Some(fill) = state.fills.get_mut(key) {
            fill.changed_at = number;
        }
    }
}
