//! Decides where a read is answered: memory under a live lease, and else the source.

use std::sync::Arc;

use daytank_model::{ErrorKind, Result, Row, Selection};

use super::Rows;
use super::engine::{Engine, find};
use super::fill::Admit;
use super::state::Scope;

impl<R: Row> Engine<R> {
    /// One answer for each key, in their order.
    pub(super) fn get_many(&self, keys: &[R::Key]) -> Result<Vec<Option<Arc<R>>>> {
        if !self.lease.is_live() {
            let stale = || self.recall_keys(keys).into_iter().collect();
            return self.unleased(keys.len(), stale, || self.query_keys(keys));
        }
        let recalled = self.recall_keys(keys);
        let missed = keys.iter().zip(&recalled).filter(|(_, known)| known.is_none());
        let missed: Vec<_> = missed.map(|(key, _)| key.clone()).collect();
        self.meter.hits.add((keys.len() - missed.len()) as u64);
        if missed.is_empty() {
            return Ok(recalled.into_iter().flatten().collect());
        }
        self.meter.misses.add(missed.len() as u64);
        let found = self.fetch(missed, Admit::Evicting)?;
        let answer =
            |(key, known): (_, Option<_>)| known.unwrap_or_else(|| found.get(key).cloned());
        Ok(keys.iter().zip(recalled).map(answer).collect())
    }

    pub(super) fn get_set(&self, scope: &Scope<R>) -> Result<Rows<R>> {
        if self.lease.is_live() {
            return self.read_set(scope);
        }
        let query = || match scope {
            Some(value) => self.select(Selection::Index(value)).map(Rows::from_keyed),
            None => self.scan_table(),
        };
        self.unleased(1, || self.recall_set(scope), query)
    }

    fn recall_keys(&self, keys: &[R::Key]) -> Vec<Option<Option<Arc<R>>>> {
        let mut recalled = Vec::with_capacity(keys.len());
        for keys in keys.chunks(512) {
            let state = self.state.read();
            recalled.extend(keys.iter().map(|key| self.recall(&state, key)));
        }
        recalled
    }

    fn query_keys(&self, keys: &[R::Key]) -> Result<Vec<Option<Arc<R>>>> {
        let rows = self.select(Selection::Keys(&distinct(keys.to_vec())))?;
        Ok(keys.iter().map(|key| find(&rows, key).cloned()).collect())
    }

    /// Answers from the source, or from memory if the source is away and stale rows are allowed.
    fn unleased<T>(
        &self,
        reads: usize,
        recall: impl Fn() -> Option<T>,
        query: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let is_outage = |kind| matches!(kind, ErrorKind::Unavailable | ErrorKind::Timeout);
        let stale = || {
            // Without a cursor, changes went unrecorded: that is no outage, and has no end.
            let allowed = self.lease.lag() <= Some(self.settings.serve_stale?);
            (allowed && self.lease.standing().cursor.is_some()).then(&recall)?
        };
        // Once the follower has found the database gone, readers need not each wait to find out.
        let known_outage = self.settings.serve_stale.is_some()
            && self.lease.standing().problem.is_some_and(|problem| is_outage(problem.kind()));
        if let Some(answer) = known_outage.then(stale).flatten() {
            self.meter.hits.add(reads as u64);
            return Ok(answer);
        }
        self.meter.misses.add(reads as u64);
        query().or_else(|error| is_outage(error.kind()).then(stale).flatten().ok_or(error))
    }
}

pub(super) fn distinct<K: Ord>(mut keys: Vec<K>) -> Vec<K> {
    keys.sort_unstable();
    keys.dedup();
    keys
}
