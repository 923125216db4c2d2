//! What a table knows beyond the rows that it holds.
//!
//! While the whole table is tracked, every key that exists is held, `unloaded` or `dirty`, and one
//! that is not dirty is in the list of each of its index values. So completeness survives evictions
//! and changes, and a later read fetches only the keys in those two sets.

use std::sync::Arc;

use daytank_memory_cache::{Account, Unit};
use daytank_model::{Moment, Row};
use foldhash::HashSet;

use super::held::HeldRows;
use super::key_set::{Absences, KeySet};
use super::lists::{List, Lists};
use crate::table::rows::{Rows, Scope, has_value};

/// How many keys of rows that are not held count as one entry of a budget.
const KEYS_PER_ENTRY: usize = 8;

/// This many dirty keys are always allowed, and beyond it as many as there are known keys.
const DIRTY_ALLOWANCE: usize = 300_000;

pub(super) struct Knowledge<R: Row> {
    coverage: Coverage,
    /// Keys that exist and whose rows are not held. Kept only while the table is tracked.
    unloaded: KeySet<R::Key>,
    /// Keys that changed since they were last read: they may exist or not, with any index values.
    dirty: KeySet<R::Key>,
    absent: Absences<R::Key>,
    lists: Lists<R>,
    /// The last answer to `get_all`, while none of its rows has changed.
    answer: Option<Rows<R>>,
    passes: u64,
}

/// How much of the table's set of keys is known.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Coverage {
    Partial,
    /// This pass over the table is filling it in.
    Building(Pass),
    Complete {
        until: Moment,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pass {
    number: u64,
    /// When what the pass learns runs out.
    until: Moment,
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

    fn is_tracking(&self) -> bool {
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

    /// Whether the key itself was found to have no row.
    pub(super) fn has_absence(&self, key: &R::Key, now: Moment) -> bool {
        self.absent.holds(key, now)
    }

    /// What memory says of a key: its row, that it has none, or nothing.
    pub(super) fn recall(&self, rows: &HeldRows<R>, key: &R::Key) -> Option<Option<Arc<R>>> {
        match rows.get(key) {
            Some(row) => Some(Some(row)),
            // An expired row that is still in the map has not been noted as unloaded yet.
            None => (self.is_absent(key, rows.now()) && rows.peek(key).is_none()).then_some(None),
        }
    }

    /// Whether every key of a scope is known, or dirty.
    pub(super) fn covers(&self, scope: &Scope<R>, now: Moment) -> bool {
        self.is_complete(now)
            || scope.as_ref().is_some_and(|value| self.lists.is_complete(value, now))
    }

    /// Whether a `get_by` for one of this row's values would leave it out.
    pub(super) fn lists_omit(&self, key: &R::Key, row: &R, now: Moment) -> bool {
        let omits = |value| {
            self.list(&value).is_none_or(|list| !list.contains(key))
                && self.covers(&Some(value), now)
        };
        !self.dirty().contains(key) && row.index_values().any(omits)
    }

    /// How many rows an answer has to gather one by one, or `None` if it would have to fetch some.
    pub(super) fn work_to_answer(&self, scope: &Scope<R>, rows_held: usize) -> Option<usize> {
        let work = match scope {
            Some(value) => {
                self.list(value).filter(|list| list.answer().is_none()).map_or(0, List::len)
            }
            None if !self.unloaded().is_empty() => return None,
            None => self.answer.as_ref().map_or(rows_held, |_| 0),
        };
        self.dirty().is_empty().then_some(work)
    }

    pub(super) fn dirty(&self) -> &HashSet<R::Key> {
        self.dirty.keys()
    }

    pub(super) fn unloaded(&self) -> &HashSet<R::Key> {
        self.unloaded.keys()
    }

    pub(super) fn list(&self, value: &R::IndexValue) -> Option<&List<R>> {
        self.lists.get(value)
    }

    pub(super) fn answer(&self) -> Option<&Rows<R>> {
        self.answer.as_ref()
    }

    /// Learns from a true answer, and keeps it if `keep` is set.
    pub(super) fn keep_answer(
        &mut self,
        rows: &HeldRows<R>,
        scope: &Scope<R>,
        answer: &Rows<R>,
        keep: bool,
    ) {
        match scope {
            Some(value) => self.lists.prune(value, answer, keep),
            None if keep && answer.len() == rows.len() && self.unloaded().is_empty() => {
                self.answer = self.is_complete(rows.now()).then(|| answer.clone());
            }
            None => {}
        }
    }

    pub(super) fn complete_list(&mut self, value: R::IndexValue, keys: Vec<R::Key>, until: Moment) {
        self.lists.complete(value, keys, until);
    }

    pub(super) fn merge_lists(&mut self) {
        self.lists.merge_all();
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

    /// The pass that is under way.
    pub(super) fn pass(&self) -> Option<Pass> {
        if let Coverage::Building(pass) = self.coverage { Some(pass) } else { None }
    }

    /// Marks the table complete if the pass was `whole`, and says whether it still counted.
    pub(super) fn end_pass(&mut self, pass: Pass, whole: bool) -> bool {
        let counted = self.pass() == Some(pass);
        if counted && whole {
            self.coverage = Coverage::Complete { until: pass.until };
        } else if counted {
            self.drop_coverage();
        }
        counted
    }

    fn drop_coverage(&mut self) {
        if self.is_tracking() {
            (self.coverage, self.unloaded, self.answer) = (Coverage::Partial, KeySet::new(), None);
            self.lists.drop_incomplete();
            self.drop_needless_dirty_keys();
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
        self.lists.empty_mut().expire(now);
        while !self.is_tracking() && self.lists.drop_oldest(now) {}
        self.drop_needless_dirty_keys();
    }

    /// What absences cost, and what the rest does, in a budget's unit.
    pub(super) fn costs(&self, unit: Unit, rows_held: usize) -> (u64, u64) {
        let (absences, rest) = match unit {
            Unit::Bytes => (
                self.absent.bytes() + self.lists.empty().bytes(),
                self.unloaded.bytes() + self.dirty.bytes() + self.lists.bytes(),
            ),
            _ => {
                let listed = self.lists.keys().saturating_sub(rows_held * R::INDEXES);
                let keys = self.unloaded.keys().len() + self.dirty.keys().len() + listed;
                (self.absent.len() + self.lists.empty().len(), keys.div_ceil(KEYS_PER_ENTRY))
            }
        };
        (absences as u64, rest as u64)
    }

    pub(super) fn shed_absence(&mut self) -> bool {
        let keys_first = self.absent.len() >= self.lists.empty().len();
        let shed = if keys_first {
            self.absent.drop_oldest()
        } else {
            self.lists.empty_mut().drop_oldest()
        };
        self.drop_needless_dirty_keys();
        shed
    }

    /// Gives up the whole table's completeness if there is any, and else the oldest list.
    pub(super) fn shed_completeness(&mut self) {
        if self.is_tracking() {
            self.drop_coverage();
        } else if !self.lists.drop_oldest(Moment::NEVER) {
            self.drop_completeness();
        }
        self.drop_needless_dirty_keys();
    }

    pub(super) fn drop_completeness(&mut self) {
        self.lists.clear();
        self.drop_coverage();
        self.drop_needless_dirty_keys();
    }

    /// Keeps the keys of changed rows from taking over a small budget before anything sheds.
    pub(super) fn cap_dirty_keys(&mut self, account: &Account) {
        if account.cost(16) * self.dirty().len() as u64 / 2 > account.budget().limit() {
            self.drop_completeness();
        }
    }

    /// Names the first invariant that does not hold.
    pub(super) fn validate(&self, rows: &HeldRows<R>) -> Result<(), &'static str> {
        let (held, dirty, unloaded) = (rows.to_vec(), self.dirty(), self.unloaded());
        let is_absent = |key| self.absent.holds(key, Moment::default());
        let is_held =
            |row: &Arc<R>| rows.peek(&row.key()).is_some_and(|own| Arc::ptr_eq(&own, row));
        let is_listed = |(key, row): &(R::Key, Arc<R>)| {
            row.index_values().all(|value| self.list(&value).is_some_and(|list| list.contains(key)))
        };
        let is_true = |(value, list): (_, &List<R>)| {
            list.answer().is_none_or(|answer| {
                answer.len() == list.len()
                    && answer.iter().all(|row| is_held(row) && has_value(&**row, value))
            })
        };
        let rules = [
            (
                held.iter().all(|(key, _)| {
                    !dirty.contains(key) && !unloaded.contains(key) && !is_absent(key)
                }) && dirty.is_disjoint(unloaded)
                    && !dirty.iter().chain(unloaded).any(is_absent),
                "a key is only one of held, unloaded, dirty and absent",
            ),
            (
                held.len() == rows.len() && held.iter().all(|(key, row)| *key == row.key()),
                "each row is under its key",
            ),
            (
                self.is_tracking() || (unloaded.is_empty() && self.answer.is_none()),
                "only a tracked table has unloaded keys or an answer",
            ),
            (
                !self.is_tracking() || held.iter().all(is_listed),
                "a tracked table lists every row held",
            ),
            (
                self.answer().is_none_or(|all| all.len() == held.len() && all.iter().all(is_held)),
                "the table's answer is the rows held",
            ),
            (self.lists.iter().all(is_true), "a list's answer is its rows, as held"),
            (
                self.dirty.is_counted_right()
                    && self.unloaded.is_counted_right()
                    && self.absent.is_counted_right()
                    && self.lists.is_counted_right(),
                "keys are counted at their size",
            ),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(rule))
    }

    fn drop_needless_dirty_keys(&mut self) {
        if !self.is_tracking() && self.lists.is_empty() {
            self.dirty = KeySet::new();
        }
    }
}
