//! A server's table, as the source and the writer of a near cache.

use std::any::Any;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use daytank_manager::{OpenStore, TableParts};
use daytank_model::{
    BatchWriter, Committed, Comparison, Cursor, Error, ErrorKind, KeyFeed, KeyRange, Outline,
    Result, Row, RowSource, RowWrite, Selection,
};

use super::link::Link;
use super::pinned::Pinned;
use super::{micros, unexpected};
use crate::limits::{self, BATCH, TABLES};
use crate::wire::{Answer, Batch, Bytes, Call, Fault, Inexact, Model, Order, Read, Verb, Written};

pub(super) struct RemoteTable<R: Row> {
    pub(super) link: Arc<Link>,
    pub(super) model: Model<R>,
    order: Order,
    inexact: Inexact,
    max_staleness: OnceLock<Duration>,
}

impl<R: Row> RemoteTable<R> {
    pub(super) fn open(
        link: Arc<Link>,
        name: &str,
        snapshot_store: Option<OpenStore>,
    ) -> Result<TableParts<R>> {
        let model = Model::<R>::new(name)?;
        if link.manager.subscriptions().len() >= TABLES {
            return Err(Error::new(
                ErrorKind::Configuration,
                format!("a client may have {TABLES} near caches at most"),
            ));
        }
        let described =
            link.read(Call::Describe { topic: model.topic.as_str().into() }).map_err(|error| {
                match error.kind() {
                    ErrorKind::Schema => Error::new(
                        error.kind(),
                        format!("{error}; the client's is {}", model.description),
                    ),
                    _ => error,
                }
            });
        let (order, source, inexact) = match described? {
            Answer::Table { order, source } => (order, source, Inexact::default()),
            Answer::InexactTable { order, source, inexact } => (order, source, inexact),
            _ => return Err(unexpected()),
        };
        link.start_listening();
        let fingerprint = format!("remote {} {source:x}", model.topic);
        let table = Arc::new(Self { link, model, order, inexact, max_staleness: OnceLock::new() });
        let mut parts = TableParts::new(table.clone());
        (parts.fingerprint, parts.snapshot_store) = (fingerprint, snapshot_store);
        parts.batch_writer = Some(table.clone());
        parts.keys = Some(table);
        Ok(parts)
    }

    /// Adds a write to a batch, and returns this table's position in it.
    pub(super) fn add(&self, batch: &mut Batch, write: &RowWrite<'_, R>) -> Result<usize> {
        let pack = |row| self.model.codec.row.pack_all([row]).map(Bytes);
        let (verb, value) = match *write {
            RowWrite::Insert(row) => (Verb::Insert, pack(row)),
            RowWrite::Save(row) => (Verb::Save, pack(row)),
            RowWrite::Upsert(row) => (Verb::Upsert, pack(row)),
            RowWrite::RemoveUnchanged(row) => (Verb::RemoveUnchanged, pack(row)),
            RowWrite::Remove(key) => (Verb::Remove, self.model.pack_keys([key])),
        };
        batch.push(&self.model.topic, verb, value?)
    }

    pub(super) fn committed(&self, written: Option<&Written>) -> Result<Committed<R>> {
        let read = || {
            let (written, mut done) = (written.ok_or_else(unexpected)?, Committed::<R>::default());
            (done.stored, done.removed) =
                (self.model.unpack_rows(&written.stored)?, written.removed as usize);
            // Most often the rows are the same, and then the caller gets the very ones that are cached.
            let present = if *written.present == *written.stored {
                done.stored.clone()
            } else {
                self.model.unpack_rows(&written.present)?
            };
            done.current.extend(present.into_iter().map(|row| (row.key(), Some(row))));
            for key in self.model.codec.key.unpack_all(&written.absent) {
                done.current.push((key?, None));
            }
            Ok(done)
        };
        read().map_err(|cause: Error| {
            Error::with_cause(
                ErrorKind::UnknownOutcome,
                "the reply to a write cannot be read",
                cause,
            )
        })
    }

    /// The error of a batch that failed on this table.
    pub(super) fn error(&self, fault: &Fault) -> Error {
        let current = |row: &Option<Bytes>| {
            row.as_ref().map(|row| self.model.codec.row.unpack_one(row)).transpose()
        };
        match fault.conflict.as_ref().map(|(_, row)| current(row)) {
            Some(Ok(row)) => Error::with_conflict(&*fault.message, row.map(Arc::new)),
            _ => fault.to_error(),
        }
    }

    fn read(&self, read: Read) -> Result<Answer> {
        let max_staleness_micros =
            micros(*self.max_staleness.get().unwrap_or(&self.link.max_staleness));
        self.link.read(Call::Read {
            topic: self.model.topic.as_str().into(),
            max_staleness_micros,
            read,
        })
    }

    fn bytes(&self, read: Read) -> Result<Bytes> {
        if let Answer::Bytes(bytes) = self.read(read)? { Ok(bytes) } else { Err(unexpected()) }
    }

    fn key(&self, key: Option<&R::Key>) -> Result<Option<Bytes>> {
        key.map(|key| self.model.pack_keys([key])).transpose()
    }

    fn range(&self, range: &KeyRange<R::Key>, outlines: bool) -> Result<Read> {
        let (after, through) = (self.key(range.after.as_ref())?, self.key(range.through.as_ref())?);
        Ok(Read::Range { order: self.order, after, through, outlines })
    }
}

impl<R: Row> RowSource<R> for RemoteTable<R> {
    fn name(&self) -> &str {
        &self.model.name
    }

    fn rows(&self, selection: Selection<'_, R>) -> Result<Vec<Arc<R>>> {
        self.model.unpack_rows(&self.bytes(match selection {
            Selection::Keys(keys) => Read::Keys(self.model.pack_keys(keys)?),
            Selection::Index(value) => {
                Read::Index(Bytes(self.model.codec.index_value.pack_all([value])?))
            }
            Selection::Range(range) => self.range(range, false)?,
        })?)
    }

    fn frozen_rows(&self, reader: &mut dyn Any, keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        Pinned::rows(reader, &self.model, keys)
    }

    fn split(&self, after: Option<&R::Key>, rows: usize) -> Result<Option<R::Key>> {
        let end = self.bytes(Read::Split {
            order: self.order,
            after: self.key(after)?,
            rows: rows as u64,
        })?;
        self.model.codec.key.unpack_all(&end).next().transpose()
    }

    fn outlines(&self, range: &KeyRange<R::Key>) -> Result<Vec<Outline<R>>> {
        let Answer::Outlines(keys, values) = self.read(self.range(range, true)?)? else {
            return Err(unexpected());
        };
        let mut values = self.model.codec.index_value.unpack_all(&values);
        let mut next = || values.next().ok_or_else(unexpected)?;
        let outline =
            |key: Result<_>| Ok((key?, (0..R::INDEXES).map(|_| next()).collect::<Result<_>>()?));
        self.model.codec.key.unpack_all(&keys).map(outline).collect()
    }

    fn estimate_rows(&self) -> Option<u64> {
        if let Ok(Answer::Count(rows)) = self.read(Read::Estimate) { Some(rows) } else { None }
    }

    fn allow_staleness(&self, bound: Duration) {
        self.max_staleness.get_or_init(|| bound);
    }

    fn max_keys(&self) -> usize {
        BATCH
    }

    fn key_comparison(&self) -> Comparison {
        match self.inexact {
            Inexact { stored_key: true, .. } => Comparison::Opaque,
            Inexact { key: true, .. } => Comparison::Loose,
            _ => Comparison::Exact,
        }
    }

    /// The server is asked for every index then, and knows which of them it can answer itself.
    fn indexes_exactly(&self, _value: Option<&R::IndexValue>) -> bool {
        !self.inexact.some_index
    }
}

impl<R: Row> KeyFeed<R::Key> for RemoteTable<R> {
    fn topic(&self) -> &str {
        &self.model.topic
    }

    /// News carries its keys, so there are never any to ask for.
    fn changed_keys(&self, _: &Cursor, _: &Cursor, _: usize) -> Result<Option<Vec<R::Key>>> {
        Ok(None)
    }
}

impl<R: Row> BatchWriter<R> for RemoteTable<R> {
    fn read_current(&self, keys: &[R::Key]) -> Result<Vec<Arc<R>>> {
        self.model.unpack_rows(&self.bytes(Read::Current(self.model.pack_keys(keys)?))?)
    }

    fn commit(&self, expected: &[Arc<R>], writes: &[RowWrite<'_, R>]) -> Result<Committed<R>> {
        limits::check_batch(writes.len())?;
        let mut batch = Batch::default();
        for row in expected {
            batch.push(&self.model.topic, Verb::Expect, self.model.pack_rows([row])?)?;
        }
        writes.iter().try_for_each(|write| self.add(&mut batch, write).map(drop))?;
        match self.link.write(|attempt| Call::Batch { attempt, batch: batch.clone() }).0 {
            Ok(answer) => self.committed(answer.written().first()),
            Err(fault) => Err(self.error(&fault)),
        }
    }
}
