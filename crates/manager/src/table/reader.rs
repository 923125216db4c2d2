//! Decides where a read is answered: memory under a live lease, and else the source.

use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Result, Row};

use super::load::Loader;
use super::preload::Preloader;
use super::rows::{Rows, Scope, find};
use super::source::Source;
use super::store::{Admit, Plan, RowStore};
use crate::coherence::is_outage;

pub(super) struct Reader<R: Row> {
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    loader: Arc<Loader<R>>,
    preloader: Arc<Preloader<R>>,
    serve_stale: Option<Duration>,
}

impl<R: Row> Reader<R> {
    pub(super) fn new(
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        loader: Arc<Loader<R>>,
        preloader: Arc<Preloader<R>>,
        serve_stale: Option<Duration>,
    ) -> Self {
        Self { store, source, loader, preloader, serve_stale }
    }

    /// [`Reader::get_many`] for one key, with none of the lists that several need.
    pub(super) fn get(&self, key: &R::Key) -> Result<Option<Arc<R>>> {
        let store = &*self.store;
        if !store.watch().catch_up() || !self.source.has_exact_keys() {
            return Ok(self.get_many(std::slice::from_ref(key))?.pop().flatten());
        }
        store.check_unblocked()?;
        let known = store.recall_one(key);
        store.meter().add_reads(known.is_some(), 1);
        known.map_or_else(
            || store.watch().check_process().and_then(|()| self.loader.keys().fetch_one(key)),
            Ok,
        )
    }

    /// One answer for each key, in their order.
    pub(super) fn get_many(&self, keys: &[R::Key]) -> Result<Vec<Option<Arc<R>>>> {
        let mut rows = self.get_as_spelt(keys)?;
        self.source.find_respelt(keys, &mut rows).map(|()| rows)
    }

    pub(super) fn get_as_spelt(&self, keys: &[R::Key]) -> Result<Vec<Option<Arc<R>>>> {
        let store = &*self.store;
        if !store.watch().catch_up() {
            let query = || {
                let rows = self.source.select_keys(keys.to_vec())?;
                Ok(keys.iter().map(|key| find(&rows, key).cloned()).collect())
            };
            return self.unleased(keys.len(), || store.recall(keys).into_iter().collect(), query);
        }
        store.check_unblocked()?;
        let recalled = store.recall(keys);
        let missed = keys.iter().zip(&recalled).filter(|(_, known)| known.is_none());
        let missed: Vec<_> = missed.map(|(key, _)| key.clone()).collect();
        store.meter().add_reads(true, keys.len() - missed.len());
        if missed.is_empty() {
            return Ok(recalled.into_iter().flatten().collect());
        }
        store.meter().add_reads(false, missed.len());
        store.watch().check_process()?;
        let found = self.loader.keys().fetch(&missed, Admit::Evicting, |_| true)?;
        let answer =
            |(key, known): (_, Option<_>)| known.unwrap_or_else(|| found.get(key).cloned());
        Ok(keys.iter().zip(recalled).map(answer).collect())
    }

    pub(super) fn get_scope(&self, scope: &Scope<R>) -> Result<Rows<R>> {
        let store = &*self.store;
        if !self.source.is_exact(scope) {
            return self.unleased(1, || None, || self.loader.query(scope));
        }
        if !store.watch().catch_up() {
            return self.unleased(1, || store.recall_scope(scope), || self.loader.query(scope));
        }
        store.check_unblocked()?;
        let plan = store.plan(scope);
        let is_hit = plan.as_ref().is_some_and(Plan::is_hit);
        store.meter().add_reads(is_hit, 1);
        if !is_hit {
            store.watch().check_process()?;
        }
        if let Some(plan) = plan {
            return self.loader.complete(scope, plan);
        }
        let doubts_all = store.end_doubts();
        if scope.is_none() && !doubts_all {
            self.preloader.join()?;
        }
        self.loader.load(scope)
    }

    /// Answers from the source, or from memory if the source is away and stale rows are allowed.
    fn unleased<T>(
        &self,
        reads: usize,
        recall: impl Fn() -> Option<T>,
        query: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.store.watch().check_process()?;
        let mut is_hit = true;
        let query = || {
            is_hit = false;
            query()
        };
        let answer = self.fresh_or_stale(query, recall);
        self.store.meter().add_reads(is_hit, reads);
        answer
    }

    /// Runs `query`, or `recall` if the source is away and stale rows are allowed.
    pub(super) fn fresh_or_stale<T>(
        &self,
        query: impl FnOnce() -> Result<T>,
        recall: impl Fn() -> Option<T>,
    ) -> Result<T> {
        let watch = self.store.watch();
        let stale = || {
            // Without a cursor, changes went unrecorded: that is no outage, and has no end.
            // Nor may a row be older than a commit of this process.
            let allowed = watch.lag() <= Some(self.serve_stale?) && watch.poll_due() == 0;
            (allowed && watch.standing().cursor.is_some()).then(&recall)?
        };
        // Once the follower has found the database gone, readers need not each wait to find out.
        let known_outage = self.serve_stale.is_some()
            && watch.standing().problem.is_some_and(|problem| is_outage(&problem));
        known_outage
            .then(stale)
            .flatten()
            .map_or_else(query, Ok)
            .or_else(|error| is_outage(&error).then(stale).flatten().ok_or(error))
    }
}
