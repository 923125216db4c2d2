//! Loads by key.

use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result, Row};
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::support::Workers;
use crate::table::restart::Snapshots;
use crate::table::rows::{Keyed, Scope, distinct, find, has_value};
use crate::table::source::{Source, blames_a_row};
use crate::table::store::{Admit, DeferEvictions, RowStore};

/// The most keys in a batch of a bulk load. A `get` of one of them waits for its own batch at most.
const BULK_KEYS: usize = 5000;

pub(crate) struct KeyLoader<R: Row> {
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    snapshots: Arc<Snapshots<R>>,
    workers: Arc<Workers>,
}

impl<R: Row> KeyLoader<R> {
    pub(super) fn new(
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        snapshots: Arc<Snapshots<R>>,
        workers: Arc<Workers>,
    ) -> Self {
        Self { store, source, snapshots, workers }
    }

    /// The rows of those keys that exist and pass `wanted`. The others go batch by batch.
    pub(crate) fn fetch(
        &self,
        keys: &[R::Key],
        admit: Admit,
        wanted: impl Fn(&R) -> bool,
    ) -> Result<HashMap<R::Key, Arc<R>>> {
        let mut rows = HashMap::default();
        for batch in self.source.batches(keys) {
            // Whether rows may displace others depends on their weight together.
            let floods = batch.len() < keys.len() && self.would_flood(keys.len());
            let found = self.fetch_batch(batch, if floods { Admit::IfRoom } else { admit })?;
            rows.extend(found.into_iter().filter(|(_, row)| wanted(row)));
        }
        Ok(rows)
    }

    pub(crate) fn fetch_one(&self, key: &R::Key) -> Result<Option<Arc<R>>> {
        let found = self.fetch_batch(std::slice::from_ref(key), Admit::Evicting)?;
        Ok(found.into_iter().find(|(own, _)| own == key).map(|(_, row)| row))
    }

    /// The rows of a scope among the keys that it lacks.
    pub(super) fn fetch_missing(
        self: &Arc<Self>,
        keys: Vec<R::Key>,
        scope: &Scope<R>,
    ) -> Result<Keyed<R>> {
        let admit = if scope.is_some() { Admit::Evicting } else { Admit::IfRoom };
        let scope = scope.clone();
        let wanted = move |row: &R| scope.as_ref().is_none_or(|value| has_value(row, value));
        if keys.len() <= BULK_KEYS || (admit == Admit::Evicting && self.store.account().is_some()) {
            return Ok(self.fetch(&keys, admit, wanted)?.into_iter().collect());
        }
        self.fetch_in_bulk(distinct(keys), admit, wanted)
    }

    /// Fetches batches of neighbouring keys, which lie on few of the database's pages. The caller
    /// works through them itself, so it needs no preload thread, and those that are free help.
    fn fetch_in_bulk(
        self: &Arc<Self>,
        keys: Vec<R::Key>,
        admit: Admit,
        wanted: impl Fn(&R) -> bool + Send + Sync + 'static,
    ) -> Result<Keyed<R>> {
        let (report, outcomes) = crossbeam_channel::unbounded();
        let (count, helpers) = (keys.len(), keys.len().div_ceil(BULK_KEYS));
        let queue = Mutex::new(Some((keys.into_iter(), report)));
        let work = Arc::new(move |loader: &Self| {
            let next = || {
                let mut queue = queue.lock();
                queue.take_if(|(keys, _)| keys.len() == 0);
                let (keys, report) = queue.as_mut()?;
                let size = loader.source.size().keys(0).min(BULK_KEYS);
                Some((Vec::from_iter(keys.take(size)), report.clone()))
            };
            while let Some((batch, report)) = next() {
                let outcome = loader.fetch(&batch, admit, &wanted).map(|found| {
                    let mut found = Vec::from_iter(found);
                    found.sort_unstable_by(|a, b| a.0.cmp(&b.0));
                    (batch, found)
                });
                queue.lock().take_if(|_| outcome.is_err());
                let _ = report.send(outcome);
            }
        });
        for _ in 1..self.source.size().threads().min(helpers) {
            let (loader, work) = (Arc::downgrade(self), work.clone());
            let _ = self.workers.spawn(move || {
                let _deferred = DeferEvictions::begin();
                loader.upgrade().into_iter().for_each(|loader| work(&loader));
            });
        }
        work(self);
        // The outcomes end once every batch that was taken has been dropped, by a panic too.
        let mut done = outcomes.iter().collect::<Result<Vec<_>>>()?;
        if done.iter().map(|(batch, _)| batch.len()).sum::<usize>() < count {
            return Err(Error::new(ErrorKind::Panicked, "loading a batch of rows panicked"));
        }
        done.sort_by(|a, b| a.0.first().cmp(&b.0.first()));
        self.store.enforce_budget();
        Ok(done.into_iter().flat_map(|(_, found)| found).collect())
    }

    /// The rows of those keys that exist: from memory, from loads under way, and from one load of
    /// the rest.
    fn fetch_batch(&self, keys: &[R::Key], admit: Admit) -> Result<Vec<(R::Key, Arc<R>)>> {
        let misses = self.store.begin_misses(keys);
        let mut found = misses.held;
        // A caller finishes its own load before it waits for another, so waits form no cycle.
        if let Some((ticket, leader)) = misses.own {
            let fill = |rows| Arc::new(self.store.fill_keys(ticket, leader.keys(), (rows, admit)));
            let loaded = self.snapshots.select_keys(leader.keys()).map(fill);
            let loaded = leader.finish(loaded);
            self.store.enforce_budget();
            let mut loaded = Arc::unwrap_or_clone(loaded?);
            loaded.append(&mut found);
            found = loaded;
        }
        let mut again = Vec::new();
        for (key, other) in misses.joined {
            match other.wait() {
                Err(error) if blames_a_row(&error) => again.push(key),
                rows => found.extend(find::<R>(&*rows?, &key).cloned().map(|row| (key, row))),
            }
        }
        if !again.is_empty() {
            found.extend(self.source.select_keys(again)?);
        }
        Ok(found)
    }

    fn would_flood(&self, rows: usize) -> bool {
        self.store.account().is_some_and(|account| {
            let each = account.cost(self.source.size().row_bytes());
            each.saturating_mul(rows as u64) > account.budget().limit() / 2
        })
    }
}
