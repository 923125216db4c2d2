use std::any::Any;
use std::sync::Arc;

use crate::{Result, Row, Selection};

/// Writes one table's rows, inside transactions that it can share with other tables.
pub trait RowWriter<R: Row>: Send + Sync + 'static {
    /// Starts a transaction.
    fn begin(&self) -> Result<Box<dyn SourceTransaction>>;

    /// Reads rows as the transaction sees them. With `lock`, nobody else can change those rows
    /// until it ends.
    fn read(
        &self,
        transaction: &mut dyn SourceTransaction,
        selection: Selection<'_, R>,
        lock: bool,
    ) -> Result<Vec<Arc<R>>>;

    /// Makes one change.
    fn write(
        &self,
        transaction: &mut dyn SourceTransaction,
        write: RowWrite<'_, R>,
    ) -> Result<WriteOutcome<R>>;

    /// Turns `before`, which the transaction has read with a lock, into `after`. Only the columns
    /// in which they differ need be assigned.
    #[doc(hidden)]
    fn edit(
        &self,
        transaction: &mut dyn SourceTransaction,
        before: &R,
        after: &R,
    ) -> Result<WriteOutcome<R>> {
        let _ = before;
        self.write(transaction, RowWrite::Save(after))
    }

    /// Whether [`RowWriter::edit_if_unchanged`] can tell every difference between two rows.
    #[doc(hidden)]
    fn can_compare(&self) -> bool {
        false
    }

    /// [`RowWriter::edit`] without the lock: it is no match unless the stored row equals `before` in
    /// every field.
    #[doc(hidden)]
    fn edit_if_unchanged(
        &self,
        transaction: &mut dyn SourceTransaction,
        before: &R,
        after: &R,
    ) -> Result<WriteOutcome<R>> {
        let _ = (transaction, before, after);
        Ok(WriteOutcome::NoMatch)
    }
}

/// Writes one table's rows where no transaction can be held open, as through a server.
pub trait BatchWriter<R: Row>: Any + Send + Sync {
    /// Reads rows as the database has them now, past any cache.
    fn read_current(&self, keys: &[R::Key]) -> Result<Vec<Arc<R>>>;

    /// Commits all of the writes or none. It is a conflict unless each of `expected` is still
    /// stored exactly as given.
    fn commit(&self, expected: &[Arc<R>], writes: &[RowWrite<'_, R>]) -> Result<Committed<R>>;
}

/// What a batch of writes did to one table.
#[derive(Debug)]
#[non_exhaustive]
pub struct Committed<R: Row> {
    /// The rows that were stored, in the order of their writes.
    pub stored: Vec<Arc<R>>,
    /// How many rows were deleted.
    pub removed: usize,
    /// Each key that was written, with what a read of it gave at the commit.
    pub current: Vec<(R::Key, Option<Arc<R>>)>,
}

/// An open transaction. Dropping it rolls it back.
pub trait SourceTransaction: Any {
    /// Commits. The error is [`ErrorKind::UnknownOutcome`](crate::ErrorKind::UnknownOutcome) unless
    /// the transaction is known to have rolled back.
    fn commit(self: Box<Self>) -> Result<()>;

    /// Starts a group of writes that stand or fall together.
    fn savepoint(&mut self) -> Result<()>;

    /// Ends the latest group, keeping its writes or undoing them.
    fn release(&mut self, keep: bool) -> Result<()>;
}

/// One change to a table.
#[derive(Debug)]
pub enum RowWrite<'a, R: Row> {
    /// Adds a row. Its version starts above that of any row removed before.
    Insert(&'a R),
    /// Replaces the row with this key, if it still has this version, and raises the version.
    Save(&'a R),
    /// `Save` if the key has a row, and `Insert` if not.
    Upsert(&'a R),
    /// Deletes the row with this key.
    Remove(&'a R::Key),
    /// Deletes this row, if it still has this version.
    RemoveUnchanged(&'a R),
}

/// What came of a [`RowWrite`].
#[derive(Debug)]
pub enum WriteOutcome<R> {
    /// The row was stored like this.
    Stored(Arc<R>),
    /// The row was stored like this, which puts it outside the table's row filter.
    Filtered(Arc<R>),
    /// The row was deleted.
    Removed,
    /// No row has the key and version that the write needed.
    NoMatch,
}

impl<R: Row> RowWrite<'_, R> {
    /// The key that the write names. An insert may be stored under another, generated one.
    pub fn key(&self) -> R::Key {
        match *self {
            Self::Insert(row)
            | Self::Save(row)
            | Self::Upsert(row)
            | Self::RemoveUnchanged(row) => row.key(),
            Self::Remove(key) => key.clone(),
        }
    }
}

impl<R: Row> Default for Committed<R> {
    fn default() -> Self {
        Self { stored: Vec::new(), removed: 0, current: Vec::new() }
    }
}
