//! Writes that somebody else commits for this cache, in one round trip.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{
    BatchWriter, Committed, Error, ErrorKind, Result, Row, RowWrite, StatementKind,
};

use super::TableCache;
use super::pending::PendingRows;
use super::transaction::{Applied, edited};
use crate::transaction::{Ending, Pending};

/// No lock can be held between a read and a write, so an update can only try again.
const UPDATE_TRIES: u32 = 200;

/// One table cache's part in a batch. Begin it before the batch is sent.
pub struct Delegation<R: Row>(Box<PendingRows<R>>);

impl<R: Row> Delegation<R> {
    /// Takes the ticket under which the written rows may be kept.
    pub fn begin(table: &TableCache<R>) -> Self {
        Self(Box::new(PendingRows::new(table.engine.clone())))
    }

    /// What commits this table's writes, unless it writes to a database itself.
    pub fn writer(table: &TableCache<R>) -> Option<Arc<dyn BatchWriter<R>>> {
        table.engine.parts.batch_writer.clone()
    }

    /// Brings the cache in line with how the writes of these keys ended.
    pub fn settle(
        self,
        keys: impl IntoIterator<Item = R::Key>,
        outcome: Result<&Committed<R>, &Error>,
    ) {
        let mut pending = self.0;
        pending.written.extend(outcome.iter().flat_map(|done| done.current.iter().cloned()));
        let unread: Vec<_> =
            keys.into_iter().filter(|key| !pending.written.contains_key(key)).collect();
        pending.outdated.extend(unread);
        let failure = outcome.err().map(Error::kind);
        pending
            .engine
            .meter
            .totals
            .conflicts
            .add(usize::from(failure == Some(ErrorKind::Conflict)));
        pending.settle(match failure {
            None => Ending::Committed,
            Some(ErrorKind::UnknownOutcome) => Ending::Unknown,
            Some(_) => Ending::Failed,
        });
    }
}

impl<R: Row> TableCache<R> {
    pub(super) fn delegate(
        &self,
        writer: &dyn BatchWriter<R>,
        expected: &[Arc<R>],
        writes: &[RowWrite<'_, R>],
    ) -> Result<Applied<R>> {
        if writes.is_empty() {
            return Ok(Applied { rows: Vec::new(), removed: 0 });
        }
        let delegation = Delegation::begin(self);
        let outcome =
            self.engine.meter.timed(StatementKind::Write, || writer.commit(expected, writes));
        delegation.settle(writes.iter().map(RowWrite::key), outcome.as_ref());
        outcome.map(|done| Applied { rows: done.stored, removed: done.removed })
    }

    /// `keys` are distinct and in order. Rows are compared whole, since not every writer raises a
    /// version.
    pub(super) fn update_by_delegation(
        &self,
        writer: &dyn BatchWriter<R>,
        keys: &[R::Key],
        mut change: impl FnMut(&mut R),
    ) -> Result<Vec<Arc<R>>>
    where
        R: Clone,
    {
        let read_current = || {
            let mut rows =
                self.engine.meter.timed(StatementKind::Write, || writer.read_current(keys))?;
            rows.sort_by_key(|row| row.key());
            Ok::<_, Error>(rows)
        };
        // A stale row is caught by its write, and a stale absence by nothing.
        let cached = self.engine.get_many(keys)?.into_iter().collect::<Option<Vec<_>>>();
        let mut current = cached.map_or_else(read_current, Ok)?;
        let mut attempt = 0;
        loop {
            let rows: Vec<_> =
                current.iter().map(|row| edited(&**row, &mut change)).collect::<Result<_>>()?;
            attempt += 1;
            let conflict = match self.delegate(
                writer,
                &current,
                &Vec::from_iter(rows.iter().map(RowWrite::Save)),
            ) {
                Err(error) if error.kind() == ErrorKind::Conflict && attempt < UPDATE_TRIES => {
                    error
                }
                outcome => return outcome.map(|applied| applied.rows),
            };
            // The first conflict usually means a stale copy, and later ones mean contention.
            current = match conflict.conflict::<R>().and_then(|conflict| conflict.current()) {
                Some(row) if keys.len() == 1 && attempt % 2 == 1 => vec![row.clone()],
                _ => {
                    std::thread::sleep(Duration::from_micros(fastrand::u64(
                        ..250 << attempt.min(7),
                    )));
                    read_current()?
                }
            };
        }
    }
}

impl<R: Row> fmt::Debug for Delegation<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Delegation").field(&self.0.engine.name).finish()
    }
}
