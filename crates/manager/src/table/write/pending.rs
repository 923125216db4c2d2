//! The rows that one transaction has touched in one table, until its commit is settled.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use daytank_model::{
    Committed, Error, ErrorKind, Result, Row, RowWrite, RowWriter, Selection, SourceTransaction,
    StatementKind, WriteOutcome,
};

use super::open_transaction::Pending;
use crate::support::Total;
use crate::table::follow::Invalidator;
use crate::table::rows::{Keyed, distinct, find, select_with};
use crate::table::source::Source;
use crate::table::store::{RowStore, Ticket, Written};

/// One write, or the turning of one row into another.
pub(crate) enum Change<'a, R: Row> {
    Write(RowWrite<'a, R>),
    /// The first row was read under a lock.
    Edit(&'a R, &'a R),
    /// The first row may be out of date, and then nothing is stored.
    EditIfUnchanged(&'a R, &'a R),
}

pub(crate) struct Applied<R> {
    /// The rows that were stored, in the order of their writes.
    pub(crate) rows: Vec<Arc<R>>,
    pub(crate) removed: usize,
}

pub(crate) struct PendingRows<R: Row> {
    store: Arc<RowStore<R>>,
    source: Arc<Source<R>>,
    invalidator: Arc<Invalidator<R>>,
    /// From before the first write.
    ticket: Ticket,
    written: Written<R>,
    /// Keys that the user's own statements changed, or that were found to be stale.
    outdated: BTreeSet<R::Key>,
    /// Rows that were locked and found to be as a client expected, until the writes that follow.
    expected: BTreeMap<R::Key, Arc<R>>,
    /// Set until the cache has been told, so that a panic on the way leaves nothing stale.
    unsettled: bool,
}

impl<R: Row> PendingRows<R> {
    pub(super) fn new(
        store: Arc<RowStore<R>>,
        source: Arc<Source<R>>,
        invalidator: Arc<Invalidator<R>>,
    ) -> Self {
        let (ticket, (written, outdated, expected)) = (store.issue_ticket(), Default::default());
        Self { store, source, invalidator, ticket, written, outdated, expected, unsettled: false }
    }

    pub(crate) fn store(&self) -> &RowStore<R> {
        &self.store
    }

    pub(crate) fn written(&self) -> &Written<R> {
        &self.written
    }

    pub(crate) fn outdate(&mut self, key: R::Key) {
        self.outdated.insert(key);
    }

    pub(crate) fn expect(&mut self, row: Arc<R>) {
        self.expected.insert(row.key(), row);
    }

    pub(crate) fn take_expected(&mut self) -> BTreeMap<R::Key, Arc<R>> {
        std::mem::take(&mut self.expected)
    }

    /// Makes each change in turn, and reads the rows back. The caller undoes them if it fails.
    /// `is_opaque` says that the transaction may have written any row.
    pub(super) fn apply<'w>(
        &mut self,
        open: &mut dyn SourceTransaction,
        changes: impl IntoIterator<Item = Change<'w, R>>,
        is_opaque: bool,
    ) -> Result<Applied<R>> {
        let (writer, meter) = (row_writer(&self.source)?, self.store.meter());
        let (mut keys, mut stored, mut removed) = (Vec::new(), Vec::new(), 0);
        for change in changes {
            let key = change.key();
            // A removal does not say how its row spelt the key.
            if let (Change::Write(RowWrite::Remove(_) | RowWrite::RemoveUnchanged(_)), false) =
                (&change, self.source.has_exact_keys())
            {
                let rows = select_in(
                    &self.store,
                    &self.source,
                    open,
                    Selection::Keys(key.as_slice()),
                    true,
                )?;
                keys.extend(rows.into_iter().map(|(stored, _)| stored));
            }
            let is_guess = matches!(change, Change::EditIfUnchanged(..));
            let must_match = !is_guess && !matches!(change, Change::Write(RowWrite::Remove(_)));
            let outcome = meter.timed(StatementKind::Write, || match change {
                Change::Write(write) => writer.write(open, write),
                Change::Edit(before, after) => writer.edit(open, before, after),
                Change::EditIfUnchanged(before, after) => {
                    writer.edit_if_unchanged(open, before, after)
                }
            })?;
            let is_visible = matches!(outcome, WriteOutcome::Stored(_));
            match (outcome, key) {
                (WriteOutcome::Stored(row) | WriteOutcome::Filtered(row), key) => {
                    keys.extend(key.into_iter().chain([row.key()]));
                    stored.push((row, is_visible));
                }
                (WriteOutcome::Removed, key) => {
                    keys.extend(key);
                    removed += 1;
                }
                (WriteOutcome::NoMatch, Some(key)) if must_match => {
                    // A row that this transaction may have written must not leave it in an error.
                    let is_ours = is_opaque || keys.contains(&key) || self.has_touched(&key);
                    return Err(self.conflict((!is_ours).then_some(open), key)?);
                }
                (WriteOutcome::NoMatch, Some(key)) => {
                    meter.add(Total::Conflicts, usize::from(is_guess));
                    self.outdated.insert(key);
                }
                (WriteOutcome::NoMatch, None) => {
                    let name = self.store.name();
                    let message = format!("a trigger or rule of {name:?} skipped the insert");
                    return Err(Error::new(ErrorKind::Persistence, message));
                }
            }
        }
        let rows = self.read_keys(open, distinct(keys))?;
        let latest = |(row, is_visible): (Arc<R>, bool)| {
            is_visible.then(|| find(&rows, &row.key()).cloned()).flatten().unwrap_or(row)
        };
        Ok(Applied { rows: stored.into_iter().map(latest).collect(), removed })
    }

    /// The error for a write that found no row like the one it was based on.
    pub(crate) fn conflict(
        &self,
        open: Option<&mut dyn SourceTransaction>,
        key: R::Key,
    ) -> Result<Error> {
        let (what, keys) = (format!("the row {key:?} of {:?}", self.store.name()), [key]);
        self.store.meter().add(Total::Conflicts, 1);
        self.store.invalidate(&keys, false);
        let Some(open) = open else {
            let message =
                format!("{what} changed since it was read, perhaps in this very transaction");
            return Ok(Error::new(ErrorKind::Conflict, message));
        };
        let mut rows = select_in(&self.store, &self.source, open, Selection::Keys(&keys), false)?;
        let current = rows.pop().map(|(_, row)| row);
        let fate = if current.is_some() { "was changed" } else { "is gone" };
        Ok(Error::with_conflict(format!("{what} {fate} since it was read"), current))
    }

    /// Settles writes of these keys that somebody else committed for this cache, or failed to.
    pub(crate) fn settle_delegated(
        mut self,
        keys: impl IntoIterator<Item = R::Key>,
        outcome: Result<&Committed<R>, &Error>,
    ) {
        self.written.extend(outcome.iter().flat_map(|done| done.current.iter().cloned()));
        self.outdated.extend(keys.into_iter().filter(|key| !self.written.contains_key(key)));
        let failure = outcome.err().map(Error::kind);
        self.store.meter().add(Total::Conflicts, usize::from(failure == Some(ErrorKind::Conflict)));
        self.settle(failure);
    }

    /// Reads rows as they now stand, which takes in what triggers did after the statement itself.
    fn read_keys(
        &mut self,
        open: &mut dyn SourceTransaction,
        keys: Vec<R::Key>,
    ) -> Result<Keyed<R>> {
        let rows = select_in(&self.store, &self.source, open, Selection::Keys(&keys), false)?;
        for key in keys {
            let row = find(&rows, &key).cloned();
            self.written.insert(key, row);
        }
        Ok(rows)
    }

    fn has_touched(&self, key: &R::Key) -> bool {
        self.written.contains_key(key) || self.outdated.contains(key)
    }

    fn keys(&self) -> Vec<R::Key> {
        self.written.keys().chain(&self.outdated).cloned().collect()
    }
}

impl<R: Row> Pending for PendingRows<R> {
    fn read_back(&mut self, open: &mut dyn SourceTransaction) -> Result<()> {
        if self.written.is_empty() {
            return Ok(());
        }
        self.read_keys(open, self.written.keys().cloned().collect()).map(drop)
    }

    fn settle(&mut self, failure: Option<ErrorKind>) {
        let (keys, doubted) = (self.keys(), failure == Some(ErrorKind::UnknownOutcome));
        if keys.is_empty() {
            return;
        }
        self.unsettled = true;
        if failure.is_none() && !self.store.watch().is_off() {
            self.store.commit(self.ticket, &self.written, &self.outdated);
        } else {
            self.store.invalidate(&keys, doubted);
        }
        self.unsettled = false;
        self.invalidator.announce(&keys, doubted);
        self.store.enforce_budget();
    }
}

impl<R: Row> Drop for PendingRows<R> {
    fn drop(&mut self) {
        self.store.give_back(self.ticket);
        if self.unsettled && std::thread::panicking() {
            self.store.invalidate(&self.keys(), false);
            self.invalidator.announce(&self.keys(), false);
        }
    }
}

impl<R: Row> Change<'_, R> {
    /// The key of the row that it is aimed at. An insert is aimed at none.
    fn key(&self) -> Option<R::Key> {
        match self {
            Self::Write(RowWrite::Insert(_)) => None,
            Self::Write(write) => Some(write.key()),
            Self::Edit(before, _) | Self::EditIfUnchanged(before, _) => Some(before.key()),
        }
    }
}

impl<R> Applied<R> {
    /// The row of a single write.
    pub(crate) fn only(mut self) -> Result<Arc<R>> {
        self.rows
            .pop()
            .ok_or_else(|| Error::new(ErrorKind::Persistence, "the write returned no row"))
    }
}

pub(super) fn row_writer<R: Row>(source: &Source<R>) -> Result<&dyn RowWriter<R>> {
    let parts = source.parts();
    parts.writer.as_deref().ok_or_else(|| {
        let fault = match parts.batch_writer {
            Some(_) => "is on a server, so it cannot join a transaction: send a batch",
            None => "is read-only",
        };
        Error::new(ErrorKind::Configuration, format!("the table {:?} {fault}", parts.source.name()))
    })
}

/// Reads inside a transaction.
pub(super) fn select_in<R: Row>(
    store: &RowStore<R>,
    source: &Source<R>,
    open: &mut dyn SourceTransaction,
    selection: Selection<'_, R>,
    lock: bool,
) -> Result<Keyed<R>> {
    let writer = row_writer(source)?;
    select_with(&*source.parts().source, selection, |selection| {
        store.meter().timed(StatementKind::Write, || writer.read(open, selection, lock))
    })
}
