//! How to answer for an index value or the whole table, once its keys are known.
//!
//! An answer is made of the rows held when the read began and of those fetched during it. It never
//! needs a moment at which nothing is changing.

use daytank_model::Row;

use super::guard::Ticket;
use super::held::HeldRows;
use super::knowledge::Knowledge;
use crate::table::rows::{Keyed, Rows, Scope, has_value};

/// Differs after any row has changed or left memory.
pub(super) type Stamp = (Ticket, u64);

pub(crate) struct Plan<R: Row> {
    /// The last answer, if no row of it has changed. Then `held` is left empty.
    last: Option<Rows<R>>,
    held: Keyed<R>,
    missing: Vec<R::Key>,
    /// Whether the list will have changed, or names keys that have no such row.
    needs_pruning: bool,
    stamp: Stamp,
}

impl<R: Row> Plan<R> {
    /// `None` unless every key of the scope is known.
    pub(super) fn new(
        known: &Knowledge<R>,
        rows: &HeldRows<R>,
        scope: &Scope<R>,
        stamp: Stamp,
    ) -> Option<Self> {
        if !known.covers(scope, rows.now()) {
            return None;
        }
        let (mut last, mut held, mut needs_pruning) = (None, Vec::new(), false);
        let mut missing: Vec<_> = known.dirty().iter().cloned().collect();
        match scope.as_ref().map(|value| (value, known.list(value))) {
            None => {
                missing.extend(known.unloaded().iter().cloned());
                last = known.answer().cloned();
                if last.is_none() {
                    held = rows.to_vec();
                }
            }
            Some((_, None)) => last = Some(Rows::from_sorted([])),
            Some((_, Some(list))) if list.answer().is_some() => last = list.answer().cloned(),
            Some((value, Some(list))) => {
                for key in list.keys() {
                    match known.recall(rows, key) {
                        Some(Some(row)) if has_value(&*row, value) => held.push((key.clone(), row)),
                        Some(_) => needs_pruning = true,
                        None if known.dirty().contains(key) => {}
                        None => missing.push(key.clone()),
                    }
                }
            }
        }
        needs_pruning |= !missing.is_empty();
        Some(Self { last, held, missing, needs_pruning, stamp })
    }

    /// Whether memory has the whole answer.
    pub(crate) fn is_hit(&self) -> bool {
        self.missing.is_empty()
    }

    /// The keys to fetch. Not all of them need have a row in the scope.
    pub(crate) fn take_missing(&mut self) -> Vec<R::Key> {
        std::mem::take(&mut self.missing)
    }

    /// The answer, and a stamp if the store has anything to learn from it.
    pub(super) fn finish(
        self,
        rows: &HeldRows<R>,
        scope: &Scope<R>,
        mut fetched: Keyed<R>,
    ) -> (Rows<R>, Option<Stamp>) {
        let Self { last, mut held, needs_pruning, stamp, .. } = self;
        match last {
            Some(last) if fetched.is_empty() => return (last, None),
            Some(last) => held.extend(last.iter().map(|row| (row.key(), row.clone()))),
            None => {}
        }
        if rows.idles() && scope.is_none() {
            held.iter().for_each(|(key, _)| drop(rows.get(key)));
        }
        held.append(&mut fetched);
        (Rows::from_keyed(held), (needs_pruning || keeps_answer(rows, scope)).then_some(stamp))
    }
}

/// Where the policy or the idle timer must hear of each row's use, no answer can be kept.
pub(super) fn keeps_answer<R: Row>(rows: &HeldRows<R>, scope: &Scope<R>) -> bool {
    !rows.idles() && (scope.is_none() || rows.account().is_none())
}
