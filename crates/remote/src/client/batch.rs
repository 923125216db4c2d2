use std::any::Any;
use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use daytank_manager::{Delegation, TableCache};
use daytank_model::{Error, ErrorKind, Result, Row, RowWrite};

use super::link::Link;
use super::table::RemoteTable;
use crate::limits;
use crate::wire::{self, Call, Fault, Written};

/// Writes to any of a client's tables, which the server commits in order: all of them, or none.
#[must_use = "a batch does nothing until `commit` is called"]
pub struct Batch {
    link: Arc<Link>,
    /// Or the first write that could not be added.
    steps: Result<wire::Batch>,
    /// One for each of the batch's topics.
    parts: Vec<Box<dyn Part>>,
}

/// What a [`Batch`] did.
pub struct BatchOutcome {
    /// A `Vec<Arc<R>>` for each table.
    stored: Vec<Box<dyn Any + Send + Sync>>,
    removed: usize,
}

/// One table's writes.
trait Part: Any + Send + Sync {
    fn begin(&mut self);
    fn error(&self, fault: &Fault) -> Error;
    /// Brings the cache in line, and returns the stored rows and the number removed.
    fn settle(
        self: Box<Self>,
        outcome: Result<Option<&Written>>,
    ) -> Result<(Box<dyn Any + Send + Sync>, usize)>;
}

struct TablePart<R: Row> {
    cache: TableCache<R>,
    remote: Arc<RemoteTable<R>>,
    keys: Vec<R::Key>,
    delegation: Option<Delegation<R>>,
}

impl Batch {
    pub(super) fn new(link: Arc<Link>) -> Self {
        Self { link, steps: Ok(wire::Batch::default()), parts: Vec::new() }
    }

    /// Adds a [`TableCache::insert`].
    pub fn insert<R: Row>(self, table: &TableCache<R>, row: &R) -> Self {
        self.with(table, RowWrite::Insert(row))
    }

    /// Adds a [`TableCache::save`].
    pub fn save<R: Row>(self, table: &TableCache<R>, row: &R) -> Self {
        self.with(table, RowWrite::Save(row))
    }

    /// Adds a [`TableCache::upsert`].
    pub fn upsert<R: Row>(self, table: &TableCache<R>, row: &R) -> Self {
        self.with(table, RowWrite::Upsert(row))
    }

    /// Adds a [`TableCache::remove`].
    pub fn remove<R, Q>(self, table: &TableCache<R>, key: &Q) -> Self
    where
        R: Row<Key: Borrow<Q>>,
        Q: ToOwned<Owned = R::Key> + ?Sized,
    {
        self.with(table, RowWrite::Remove(&key.to_owned()))
    }

    /// Adds a [`TableCache::remove_unchanged`].
    pub fn remove_unchanged<R: Row>(self, table: &TableCache<R>, row: &R) -> Self {
        self.with(table, RowWrite::RemoveUnchanged(row))
    }

    /// Sends the writes. The client's caches show them before this returns.
    ///
    /// # Errors
    /// Whatever the first write to fail would give alone, such as a conflict with its current row.
    pub fn commit(mut self) -> Result<BatchOutcome> {
        let (batch, mut done) = (self.steps?, BatchOutcome { stored: Vec::new(), removed: 0 });
        limits::check_batch(batch.steps.len())?;
        if batch.steps.is_empty() {
            return Ok(done);
        }
        self.parts.iter_mut().for_each(|part| part.begin());
        let answer = self
            .link
            .write(|attempt| Call::Batch { attempt, batch: batch.clone() })
            .0
            .map_err(|fault| {
                let culprit =
                    fault.conflict.as_ref().and_then(|(at, _)| self.parts.get(usize::from(*at)));
                culprit.map_or_else(|| fault.to_error(), |part| part.error(&fault))
            });
        let settle = |(at, part): (usize, Box<dyn Part>)| {
            part.settle(
                answer.as_ref().map(|answer| answer.written().get(at)).map_err(Error::clone),
            )
        };
        // Every cache is settled before the first failure is returned.
        for settled in Vec::from_iter(self.parts.into_iter().enumerate().map(settle)) {
            let (stored, removed) = settled?;
            done.stored.push(stored);
            done.removed += removed;
        }
        Ok(done)
    }

    fn with<R: Row>(mut self, table: &TableCache<R>, write: RowWrite<'_, R>) -> Self {
        if let Err(error) = self.add(table, write) {
            self.steps = Err(error);
        }
        self
    }

    fn add<R: Row>(&mut self, cache: &TableCache<R>, write: RowWrite<'_, R>) -> Result<()> {
        let steps = self.steps.as_mut().map_err(|error| error.clone())?;
        let misfit = |fault| Error::new(ErrorKind::InvalidArgument, format!("{cache:?} {fault}"));
        let remote = Delegation::writer(cache).and_then(|writer| {
            (writer as Arc<dyn Any + Send + Sync>).downcast::<RemoteTable<R>>().ok()
        });
        let remote = remote
            .filter(|remote| Arc::ptr_eq(&remote.link, &self.link))
            .ok_or_else(|| misfit("is not a table of this client"))?;
        let at = remote.add(steps, &write)?;
        if at == self.parts.len() {
            self.parts.push(Box::new(TablePart {
                cache: cache.clone(),
                remote,
                keys: Vec::new(),
                delegation: None,
            }));
        }
        let part = (&mut *self.parts[at] as &mut dyn Any).downcast_mut::<TablePart<R>>();
        part.ok_or_else(|| misfit("is in this batch already, under another model"))?
            .keys
            .push(write.key());
        Ok(())
    }
}

impl BatchOutcome {
    /// The rows of this type as the database stored them, in the order of their writes.
    pub fn stored<R: Row>(&self) -> &[Arc<R>] {
        self.stored
            .iter()
            .find_map(|rows| rows.downcast_ref::<Vec<Arc<R>>>())
            .map_or(&[], Vec::as_slice)
    }

    /// How many rows were deleted.
    pub fn removed(&self) -> usize {
        self.removed
    }
}

impl<R: Row> Part for TablePart<R> {
    fn begin(&mut self) {
        self.delegation = Some(Delegation::begin(&self.cache));
    }

    fn error(&self, fault: &Fault) -> Error {
        self.remote.error(fault)
    }

    fn settle(
        self: Box<Self>,
        outcome: Result<Option<&Written>>,
    ) -> Result<(Box<dyn Any + Send + Sync>, usize)> {
        let outcome = outcome.and_then(|written| self.remote.committed(written));
        if let Some(delegation) = self.delegation {
            delegation.settle(self.keys, outcome.as_ref());
        }
        outcome.map(|done| (Box::new(done.stored) as _, done.removed))
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("writes", &self.steps.as_ref().map(|batch| batch.steps.len()))
            .finish()
    }
}

impl fmt::Debug for BatchOutcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchOutcome").field("removed", &self.removed).finish_non_exhaustive()
    }
}
