//! Compares the cache with the database.
//!
//! A first pass finds suspects. Each is then read again under a ticket, and counts only if no word
//! of a change to it has come once every commit up to that read has been heard of.

use std::sync::Arc;

use daytank_model::{Result, Row, Selection};
use foldhash::HashSet;

use super::TableCache;
use super::engine::{Engine, find};
use super::scan::Ranges;
use super::state::State;

/// What [`TableCache::verify`] found.
#[derive(Clone, Debug)]
pub struct Verification<K> {
    rows_checked: u64,
    differing: Vec<K>,
}

/// What the cache would answer for one key.
enum Belief<R> {
    Row(Arc<R>),
    Absent,
    /// It would ask the database.
    Open,
}

impl<K> Verification<K> {
    /// The number of rows read from the database.
    pub fn rows_checked(&self) -> u64 {
        self.rows_checked
    }

    /// The keys for which the cache would give a wrong answer, in order. Pass them to
    /// [`TableCache::invalidate_many`] to put it right.
    pub fn differing(&self) -> &[K] {
        &self.differing
    }
}

impl<R: Row + PartialEq> TableCache<R> {
    /// Reads the whole table and reports where the cache disagrees with it. Writes through the
    /// cache, and anybody's writes to a watched table, raise no false alarm.
    pub fn verify(&self) -> Result<Verification<R::Key>> {
        let outcome = |found: &Verification<_>| format!("{} differ", found.differing.len());
        self.logged("verify", String::new, outcome, || self.engine.verify())
    }
}

impl<R: Row + PartialEq> Engine<R> {
    fn verify(&self) -> Result<Verification<R::Key>> {
        self.state.write().known.lists.merge_all();
        let mut unseen = HashSet::default();
        self.rows.for_each(|key, _| unseen.extend([key.clone()]));
        let (mut ranges, mut suspects, mut rows_checked) = (Ranges::new(), Vec::new(), 0);
        while let Some(range) = ranges.next(self)? {
            for (key, row) in self.select(Selection::Range(&range))? {
                rows_checked += 1;
                unseen.remove(&key);
                let belief = self.belief(&self.state.read(), &key);
                if belief.denies(Some(&row)) || self.lists_omit(&self.state.read(), &key, &row) {
                    suspects.push(key);
                }
            }
        }
        suspects.extend(unseen);
        suspects.sort_unstable();
        let mut differing = Vec::new();
        for keys in suspects.chunks(1000) {
            differing.extend(self.confirm(keys)?);
        }
        Ok(Verification { rows_checked, differing })
    }

    fn confirm(&self, keys: &[R::Key]) -> Result<Vec<R::Key>> {
        let load = self.begin_load();
        let beliefs: Vec<_> = keys.iter().map(|key| self.belief(&self.state.read(), key)).collect();
        let rows = self.select(Selection::Keys(keys))?;
        let omitted =
            |key| find(&rows, key).is_some_and(|row| self.lists_omit(&self.state.read(), key, row));
        let wrong = keys
            .iter()
            .zip(beliefs)
            .filter(|(key, belief)| belief.denies(find(&rows, key)) || omitted(key));
        let mut wrong: Vec<_> = wrong.map(|(key, _)| key.clone()).collect();
        self.shared.registry.await_commits();
        if self.lease.max_staleness().is_some() {
            self.shared.follower.sync()?;
        }
        let state = self.state.read();
        wrong.retain(|key| state.guard.allows(load.ticket, key) && self.lease.is_live());
        drop(state);
        Ok(wrong)
    }

    fn belief(&self, state: &State<R>, key: &R::Key) -> Belief<R> {
        match self.rows.peek(key) {
            Some(row) => Belief::Row(row),
            None if state.known.is_absent(key, self.now()) => Belief::Absent,
            None => Belief::Open,
        }
    }

    /// Whether a `get_by` for one of this row's values would leave it out.
    fn lists_omit(&self, state: &State<R>, key: &R::Key, row: &R) -> bool {
        let known = &state.known;
        let omits = |value| {
            known.has_list(&value, self.now())
                && known.lists.get(&value).is_none_or(|list| !list.contains(key))
        };
        !known.dirty.keys().contains(key) && row.index_values().any(omits)
    }
}

impl<R: PartialEq> Belief<R> {
    fn denies(&self, truth: Option<&Arc<R>>) -> bool {
        match self {
            Self::Row(row) => truth.is_none_or(|truth| **truth != **row),
            Self::Absent => truth.is_some(),
            Self::Open => false,
        }
    }
}
