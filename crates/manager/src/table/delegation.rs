//! Writes that somebody else commits for this cache, in one round trip.

use std::fmt;
use std::sync::Arc;

use daytank_model::{BatchWriter, Committed, Error, Result, Row};

use super::cache::TableCache;
use super::write::PendingRows;

/// One table cache's part in a batch. Begin it before the batch is sent.
pub struct Delegation<R: Row>(PendingRows<R>);

impl<R: Row> Delegation<R> {
    /// Takes the ticket under which the written rows may be kept.
    pub fn begin(table: &TableCache<R>) -> Self {
        Self(table.open().writer().begin())
    }

    /// What commits this table's writes, unless it writes to a database itself.
    pub fn writer(table: &TableCache<R>) -> Option<Arc<dyn BatchWriter<R>>> {
        table.open().source().parts().batch_writer.clone()
    }

    /// Brings the cache in line with how the writes of these keys ended.
    pub fn settle(
        self,
        keys: impl IntoIterator<Item = R::Key>,
        outcome: Result<&Committed<R>, &Error>,
    ) {
        self.0.settle_delegated(keys, outcome);
    }
}

impl<R: Row> fmt::Debug for Delegation<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Delegation").field(&self.0.store().name()).finish()
    }
}
