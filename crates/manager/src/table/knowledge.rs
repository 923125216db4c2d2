//! What the engine knows beyond the rows that it holds.
//!
//! While the whole table is tracked, every key that exists is held, `unloaded` or `dirty`, and one
//! that is not dirty is in the list of each of its index values. So completeness survives evictions
//! and changes, and a later read fetches only the keys in those two sets.

use daytank_memory_cache::Unit;
use daytank_model::{Moment, Row};

use super::Rows;
use super::key_set::{Absences, KeySet};
use super::lists::Lists;

/// How many keys of rows that are not held count as one entry of a budget.
const KEYS_PER_ENTRY: usize = 8;

/// This many dirty keys are always allowed, and beyond it as many as there are known keys.
const DIRTY_ALLOWANCE: usize = 300_000;

pub(super) struct Knowledge<R: Row> {
    pub(super) coverage: Coverage,
    /// Keys that exist and whose rows are not held. Kept only while the table is tracked.
    pub(super) unloaded: KeySet<R::Key>,
    /// Keys that changed since they were last read: they may exist or not, with any index values.
    pub(super) dirty: KeySet<R::Key>,
    pub(super) absent: Absences<R::Key>,
    pub(super) lists: Lists<R>,
    /// The last answer to `get_all`, while none of its rows has changed.
    pub(super) answer: Option<Rows<R>>,
    passes: u64,
}

/// How much of the table's set of keys is known.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Coverage {
    Partial,
    /// This pass over the table is filling it in.
    Building(Pass),
    Complete {
        until: Moment,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Pass {
    number: u64,
    /// When what the pass learns runs out.
    pub(super) until: Moment,
}

impl<R: Row> Knowledge<R> {
    pub(super) fn new(max_absent: usize) -> Self {
        Self {
            coverage: Coverage::Partial,
            unloaded: KeySet::new(),
            dirty: KeySet::new(),
            absent: Absences::new(max_absent),
            lists: Lists::new(max_absent),
            answer: None,
            passes: 0,
        }
    }

    pub(super) fn is_tracking(&self) -> bool {
        self.coverage != Coverage::Partial
    }

    pub(super) fn is_complete(&self, now: Moment) -> bool {
        matches!(self.coverage, Coverage::Complete { until } if now < until)
    }

    /// Whether a key that is not held is known to have no row.
    pub(super) fn is_absent(&self, key: &R::Key, now: Moment) -> bool {
        let unheard_of = || !self.unloaded.keys().contains(key) && !self.dirty.keys().contains(key);
        self.absent.holds(key, now) || (self.is_complete(now) && unheard_of())
    }

    /// Whether every key with this value is in its list or dirty.
    pub(super) fn has_list(&self, value: &R::IndexValue, now: Moment) -> bool {
        self.is_complete(now)
            || self.lists.get(value).is_some_and(|list| Some(now) < list.complete_until)
            || self.lists.empty.holds(value, now)
    }

    /// Records that a row exists with these index values. `held` says whether it is in memory.
    pub(super) fn learn(
        &mut self,
        key: &R::Key,
        values: impl IntoIterator<Item = R::IndexValue>,
        held: bool,
    ) {
        let (tracking, bulk) = (self.is_tracking(), matches!(self.coverage, Coverage::Building(_)));
        self.answer = None;
        self.dirty.remove(key);
        self.absent.remove(key);
        if held {
            self.unloaded.remove(key);
        } else if tracking {
            self.unloaded.insert(key.clone());
        }
        if tracking || !self.lists.is_empty() {
            values.into_iter().for_each(|value| self.lists.add(value, key, tracking, bulk));
        }
    }

    pub(super) fn learn_absent(&mut self, key: R::Key, now: Moment, until: Moment) {
        self.dirty.remove(&key);
        self.unloaded.remove(&key);
        if !self.is_complete(now) {
            self.absent.insert(key, until);
        }
    }

    /// Records that an unchanged row has left memory.
    pub(super) fn unload(&mut self, key: R::Key, row: &R) {
        self.answer = None;
        if !self.lists.is_empty() {
            row.index_values().for_each(|value| self.lists.drop_answer(&value));
        }
        if self.is_tracking() {
            self.unloaded.insert(key);
        }
    }

    /// Records that nothing is known of a key any more. `old` is the row that was held for it.
    pub(super) fn unlearn(&mut self, key: &R::Key, old: Option<&R>, rows_held: usize) {
        if let Some(old) = old {
            self.answer = None;
            old.index_values().for_each(|value| self.lists.remove(value, key));
        }
        self.absent.remove(key);
        self.unloaded.remove(key);
        if self.is_tracking() || !self.lists.is_empty() {
            self.dirty.insert(key.clone());
            if self.dirty.keys().len() > DIRTY_ALLOWANCE.max(rows_held + self.unloaded.keys().len())
            {
                self.drop_completeness();
            }
        }
    }

    pub(super) fn begin_pass(&mut self, until: Moment) -> Pass {
        self.drop_coverage();
        self.passes += 1;
        let pass = Pass { number: self.passes, until };
        self.coverage = Coverage::Building(pass);
        pass
    }

    pub(super) fn is_building(&self, pass: Pass) -> bool {
        self.coverage == Coverage::Building(pass)
    }

    pub(super) fn drop_coverage(&mut self) {
        if self.is_tracking() {
            (self.coverage, self.unloaded, self.answer) = (Coverage::Partial, KeySet::new(), None);
            self.lists.drop_incomplete();
            self.drop_unneeded_dirt();
        }
    }

    pub(super) fn clear(&mut self) {
        self.drop_completeness();
        self.absent.clear();
    }

    pub(super) fn expire(&mut self, now: Moment) {
        if matches!(self.coverage, Coverage::Complete { until } if until <= now) {
            self.drop_coverage();
        }
        self.absent.expire(now);
        self.lists.empty.expire(now);
        while !self.is_tracking() && self.lists.drop_oldest(now) {}
        self.drop_unneeded_dirt();
    }

    /// What absences cost, and what the rest does, in a budget's unit.
    pub(super) fn costs(&self, unit: Unit, rows_held: usize) -> (u64, u64) {
        let (absences, rest) = match unit {
            Unit::Bytes => (
                self.absent.bytes() + self.lists.empty.bytes(),
                self.unloaded.bytes() + self.dirty.bytes() + self.lists.bytes(),
            ),
            _ => {
                let listed = self.lists.keys().saturating_sub(rows_held * R::INDEXES);
                let keys = self.unloaded.keys().len() + self.dirty.keys().len() + listed;
                (self.absent.len() + self.lists.empty.len(), keys.div_ceil(KEYS_PER_ENTRY))
            }
        };
        (absences as u64, rest as u64)
    }

    pub(super) fn shed_absence(&mut self) -> bool {
        let keys_first = self.absent.len() >= self.lists.empty.len();
        let shed =
            if keys_first { self.absent.drop_oldest() } else { self.lists.empty.drop_oldest() };
        self.drop_unneeded_dirt();
        shed
    }

    /// Gives up the whole table's completeness if there is any, and else the oldest list.
    pub(super) fn shed_completeness(&mut self) {
        if self.is_tracking() {
            self.drop_coverage();
        } else if !self.lists.drop_oldest(Moment::NEVER) {
            self.drop_completeness();
        }
        self.drop_unneeded_dirt();
    }

    pub(super) fn drop_completeness(&mut self) {
        self.lists.clear();
        self.drop_coverage();
        self.drop_unneeded_dirt();
    }

    fn drop_unneeded_dirt(&mut self) {
        if !self.is_tracking() && self.lists.is_empty() {
            self.dirty = KeySet::new();
        }
    }
}
