//! The rows that one transaction has touched in one table, until its commit is settled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use daytank_model::{
    Error, ErrorKind, Result, Row, RowWriter, Selection, SourceTransaction, StatementKind,
};

use super::Loading;
use super::engine::{Engine, Keyed, find};
use super::fill::Admit;
use super::guard::Ticket;
use crate::transaction::{Ending, Pending};

pub(super) struct PendingRows<R: Row> {
    pub(super) engine: Arc<Engine<R>>,
    /// From before the first write. Of two writers who finish out of order, the second to finish
    /// finds its ticket void, and leaves the row unloaded instead of putting in an older one.
    ticket: Ticket,
    /// The keys written, and so locked, with their rows as last read back.
    pub(super) written: BTreeMap<R::Key, Option<Arc<R>>>,
    /// Keys that the user's own statements changed, or that were found to be stale.
    pub(super) outdated: BTreeSet<R::Key>,
    /// Rows that were locked and found to be as a client expected, until the writes that follow.
    pub(super) expected: BTreeMap<R::Key, Arc<R>>,
    /// Set until the cache has been told, so that a panic on the way leaves nothing stale.
    unsettled: bool,
}

impl<R: Row> Engine<R> {
    pub(super) fn writer(&self) -> Result<&dyn RowWriter<R>> {
        self.parts.writer.as_deref().ok_or_else(|| {
            let fault = match self.parts.batch_writer {
                Some(_) => "is on a server, so it cannot join a transaction: send a batch",
                None => "is read-only",
            };
            Error::new(ErrorKind::Configuration, format!("the table {:?} {fault}", self.name))
        })
    }

    pub(super) fn select_in(
        &self,
        source: &mut dyn SourceTransaction,
        selection: Selection<'_, R>,
        lock: bool,
    ) -> Result<Keyed<R>> {
        let writer = self.writer()?;
        self.select_with(selection, |selection| {
            self.meter.timed(StatementKind::Write, || writer.read(source, selection, lock))
        })
    }
}

impl<R: Row> PendingRows<R> {
    pub(super) fn new(engine: Arc<Engine<R>>) -> Self {
        let ticket = engine.state.write().guard.issue();
        let (written, outdated, expected) = Default::default();
        Self { engine, ticket, written, outdated, expected, unsettled: false }
    }

    /// Reads rows as they now stand, which takes in what triggers did after the statement itself.
    pub(super) fn read_keys(
        &mut self,
        source: &mut dyn SourceTransaction,
        keys: Vec<R::Key>,
    ) -> Result<Keyed<R>> {
        let rows = self.engine.select_in(source, Selection::Keys(&keys), false)?;
        for key in keys {
            let row = find(&rows, &key).cloned();
            self.written.insert(key, row);
        }
        Ok(rows)
    }

    pub(super) fn has_touched(&self, key: &R::Key) -> bool {
        self.written.contains_key(key) || self.outdated.contains(key)
    }

    fn keys(&self) -> Vec<R::Key> {
        self.written.keys().chain(&self.outdated).cloned().collect()
    }

    fn install(&self) {
        let engine = &*self.engine;
        let rows = self.written.iter().filter_map(|(key, row)| Some((key.clone(), row.clone()?)));
        let mut batch = engine.batch(rows.collect(), Admit::Evicting);
        let (now, until) = (engine.now(), engine.deadline());
        let mut state = engine.state.write();
        let trusted: Vec<_> =
            self.written.keys().map(|key| state.guard.allows(self.ticket, key)).collect();
        let old: Vec<_> =
            self.keys().iter().map(|key| engine.invalidate_key(&mut state, key)).collect();
        let ticket = state.guard.now();
        let mut at = 0;
        for ((key, row), trusted) in self.written.iter().zip(trusted) {
            match (row, trusted) {
                (Some(_), true) => drop(engine.fill(&mut state, ticket, &mut batch, at..at + 1)),
                (None, true) => state.known.learn_absent(key.clone(), now, until),
                (_, false) => {}
            }
            at += usize::from(row.is_some());
        }
        engine.report_use(&state);
        drop((state, old));
        engine.tell_listeners(Some(&self.keys()), true);
    }
}

impl<R: Row> Pending for PendingRows<R> {
    fn read_back(&mut self, source: &mut dyn SourceTransaction) -> Result<()> {
        if self.written.is_empty() {
            return Ok(());
        }
        self.read_keys(source, self.written.keys().cloned().collect()).map(drop)
    }

    fn settle(mut self: Box<Self>, ending: Ending) {
        let (keys, doubted) = (self.keys(), ending == Ending::Unknown);
        if keys.is_empty() {
            return;
        }
        self.unsettled = true;
        if ending == Ending::Committed && self.engine.settings.loading != Loading::Off {
            self.install();
        } else {
            self.engine.invalidate_keys(&keys, doubted);
        }
        self.unsettled = false;
        self.engine.announce(&keys, doubted);
        self.engine.enforce_budget();
    }
}

impl<R: Row> Drop for PendingRows<R> {
    fn drop(&mut self) {
        self.engine.state.write().guard.give_back(self.ticket);
        if self.unsettled && std::thread::panicking() {
            self.engine.invalidate_keys(&self.keys(), false);
            self.engine.announce(&self.keys(), false);
        }
    }
}
