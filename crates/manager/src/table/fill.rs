//! Puts loaded rows into memory, under the guard.

use std::sync::Arc;

use daytank_memory_cache::{NewEntry, Tier, Unit};
use daytank_model::{Row, key_heap_size};

use super::engine::{Engine, Keyed};
use super::guard::Ticket;
use super::key_set::slot_bytes;
use super::state::State;

/// Whether rows may push others out of a full cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Admit {
    /// Yes, unless they would take more than half of it together.
    Evicting,
    /// No: these come from a bulk read, and would only flush the rows that are in use.
    IfRoom,
}

/// Rows on their way in, weighed beforehand because weighing can run user code.
pub(super) struct Batch<R: Row> {
    pub(super) rows: Keyed<R>,
    weights: Vec<u64>,
    admit: Admit,
    /// Rows to drop once the lock is released.
    pub(super) spare: Vec<Arc<R>>,
}

impl<R: Row> Engine<R> {
    pub(super) fn batch(&self, rows: Keyed<R>, admit: Admit) -> Batch<R> {
        let Some(account) = &self.account else {
            return Batch { rows, weights: Vec::new(), admit, spare: Vec::new() };
        };
        // The `Arc` adds its counts and the allocator's header, and an answer holds a pointer.
        let fixed = size_of::<R>()
            + 32
            + 8
            + Tier::<R::Key, Arc<R>>::ENTRY_OVERHEAD
            + self.knowledge_life.map_or(0, |_| Tier::<R::Key, Arc<R>>::EXPIRY_OVERHEAD);
        let weigh = |(key, row): &(R::Key, Arc<R>)| match account.budget().unit() {
            Unit::Bytes => (fixed + 2 * key_heap_size(key)).saturating_add(row.heap_size()) as u64,
            _ => 1,
        };
        let weights: Vec<_> = rows.iter().map(weigh).collect();
        let total = weights.iter().fold(0u64, |sum, &weight| sum.saturating_add(weight));
        let allowed = account.budget().limit() / if rows.len() > 1 { 2 } else { 1 };
        let admit = if total <= allowed { admit } else { Admit::IfRoom };
        Batch { rows, weights, admit, spare: Vec::new() }
    }

    /// Takes in the rows at these positions of a batch, and says whether there was room for all.
    ///
    /// A row that is held already stays, and replaces its copy in the batch, so that callers get one
    /// `Arc` for it. A row that the guard refuses is left for the caller alone.
    pub(super) fn fill(
        &self,
        state: &mut State<R>,
        ticket: Ticket,
        batch: &mut Batch<R>,
        positions: std::ops::Range<usize>,
    ) -> bool {
        let mut room = match (&self.account, batch.admit) {
            (Some(account), Admit::IfRoom) => account.room(),
            _ => u64::MAX,
        };
        let (mut entries, mut all_fit) = (Vec::with_capacity(positions.len()), true);
        let held = self.rows.peek_many(batch.rows[positions.clone()].iter().map(|(key, _)| key));
        for (at, held) in positions.zip(held) {
            let (key, row) = &mut batch.rows[at];
            if !state.guard.allows(ticket, key) {
                self.suspect(state, key, held.as_deref());
            } else if let Some(held) = held {
                if held.index_values().eq(row.index_values()) {
                    // Unless this is a bulk read, it counts as a use of the row.
                    batch.spare.extend(
                        (batch.admit == Admit::Evicting).then(|| self.rows.get(key)).flatten(),
                    );
                    batch.spare.push(std::mem::replace(row, held));
                } else {
                    // Somebody else changed it, and either copy may be the older.
                    batch.spare.extend(self.invalidate_key(state, key));
                }
            } else {
                let weight = batch.weights.get(at).copied().unwrap_or(0);
                let left = room.checked_sub(weight.saturating_add(self.listing_cost(key)));
                state.known.learn(key, row.index_values(), left.is_some());
                entries.extend(left.map(|_| NewEntry::new(key.clone(), row.clone(), weight)));
                (room, all_fit) = (left.unwrap_or(room), all_fit && left.is_some());
            }
        }
        match <[_; 1]>::try_from(entries) {
            Ok([only]) => batch.spare.extend(self.rows.insert(only)),
            Err(several) => batch.spare.extend(self.rows.insert_many(several)),
        }
        self.report_use(state);
        all_fit
    }

    pub(super) fn fill_all(
        &self,
        state: &mut State<R>,
        ticket: Ticket,
        batch: &mut Batch<R>,
    ) -> bool {
        self.fill(state, ticket, batch, 0..batch.rows.len())
    }

    /// Keeps lists and the table complete with regard to a key that a load could not vouch for.
    pub(super) fn suspect(&self, state: &mut State<R>, key: &R::Key, held: Option<&R>) {
        match held {
            Some(row) => state.known.learn(key, row.index_values(), true),
            None if state.known.absent.holds(key, self.now()) => {}
            None => state.known.unlearn(key, None, self.rows.len()),
        }
    }

    /// Tells the budget what the table holds now.
    pub(super) fn report_use(&self, state: &State<R>) {
        if let Some(account) = &self.account {
            let (absences, rest) = state.known.costs(account.budget().unit(), self.rows.len());
            account.set_used(self.rows.weight() + absences + rest);
        }
    }

    /// Brings the budget back within its limit. The caller holds no lock, and keeps nobody waiting.
    pub(super) fn enforce_budget(&self) {
        if let Some(Err(error)) = self.account.as_ref().map(|account| account.enforce()) {
            log::error!(
                "{:?}: a cache that shares its budget cannot shrink: {}",
                self.name,
                error.chain()
            );
        }
    }

    fn listing_cost(&self, key: &R::Key) -> u64 {
        let in_bytes = self.account.as_ref().is_some_and(|own| own.budget().unit() == Unit::Bytes);
        if in_bytes { (R::INDEXES * slot_bytes(key)) as u64 } else { 0 }
    }
}
