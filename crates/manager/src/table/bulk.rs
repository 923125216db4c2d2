//! Fetches the many rows that a complete table or index value lacks.
//!
//! They come in batches of neighbouring keys, which lie on few of the database's pages. A `get` of
//! one of them then waits for its own batch at most.

use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result, Row};

use super::engine::{Engine, Keyed};
use super::fill::Admit;
use super::reads::distinct;
use super::upkeep::Awaited;

const BATCH_KEYS: usize = 5000;

impl<R: Row> Engine<R> {
    /// The rows of those keys that exist. The caller works through the batches itself, so it needs
    /// no preload thread, and those that are free help.
    pub(super) fn fetch_in_bulk(&self, keys: Vec<R::Key>, admit: Admit) -> Result<Keyed<R>> {
        // Whether rows may displace others depends on their weight together.
        if keys.len() <= BATCH_KEYS || (admit == Admit::Evicting && self.account.is_some()) {
            return Ok(self.fetch(keys, admit)?.into_iter().collect());
        }
        let (keys, mut rows) = (distinct(keys), Vec::new());
        let (queue, batches) = crossbeam_channel::unbounded();
        let (report, outcomes) = crossbeam_channel::unbounded();
        for batch in keys.chunks(BATCH_KEYS) {
            let _ = queue.send((batch.to_vec(), report.clone()));
        }
        // The outcomes end once every batch has been dropped, by a panic too.
        let expected = queue.len();
        drop((queue, report));
        let work = Arc::new(move |engine: &Self| {
            for (batch, report) in &batches {
                let outcome =
                    engine.fetch(batch, admit).inspect_err(|_| batches.iter().for_each(drop));
                let _ = report.send(outcome.map(|found| {
                    let mut found = Vec::from_iter(found);
                    found.sort_unstable_by(|a, b| a.0.cmp(&b.0));
                    found
                }));
            }
        });
        let workers = &self.shared.workers;
        for _ in 1..workers.threads().min(self.settings.preload_threads).min(expected) {
            let (engine, work) = (self.me.clone(), work.clone());
            let _ = workers.spawn(move || {
                let _awaited = Awaited::begin();
                engine.upgrade().into_iter().for_each(|engine| work(&engine));
            });
        }
        work(self);
        let mut found = outcomes.iter().collect::<Result<Vec<_>>>()?;
        if found.len() < expected {
            return Err(Error::new(ErrorKind::Panicked, "loading a batch of rows panicked"));
        }
        found.sort_by(|a, b| a.first().map(|row| &row.0).cmp(&b.first().map(|row| &row.0)));
        found.into_iter().for_each(|batch| rows.extend(batch));
        self.enforce_budget();
        Ok(rows)
    }
}
