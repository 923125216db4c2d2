//! Transactions over several tables. The caches change only after the commit.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use daytank_model::{ErrorKind, Result, Row, SourceTransaction};

use crate::coherence::Registry;
use crate::manager::Shared;
use crate::table::{TableCache, TableTransaction};

/// An open transaction.
pub struct Transaction {
    shared: Arc<Shared>,
    pub(crate) source: Box<dyn SourceTransaction>,
    pub(crate) tables: Vec<Box<dyn Pending>>,
    /// Whether statements ran that may have changed any table.
    pub(crate) opaque: bool,
    /// Whether the written rows are known as they will be committed.
    sealed: bool,
}

/// What a transaction has done to one table cache's rows.
pub(crate) trait Pending: Any {
    /// Reads the touched rows as they will be committed.
    fn read_back(&mut self, source: &mut dyn SourceTransaction) -> Result<()>;
    /// Brings the cache in line with how the commit ended.
    fn settle(self: Box<Self>, ending: Ending);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Committed,
    Failed,
    Unknown,
}

impl Transaction {
    pub(crate) fn new(shared: Arc<Shared>, source: Box<dyn SourceTransaction>) -> Self {
        Self { shared, source, tables: Vec::new(), opaque: false, sealed: false }
    }

    /// Reads and writes a cached table inside this transaction.
    pub fn table<'t, R: Row>(&'t mut self, table: &'t TableCache<R>) -> TableTransaction<'t, R> {
        TableTransaction::new(self, table)
    }

    /// The transaction underneath, for other statements. The commit then brings watched caches up
    /// to date, and empties the others.
    pub fn source(&mut self) -> &mut dyn SourceTransaction {
        self.opaque = true;
        &mut *self.source
    }

    /// The same, with no cache synced or emptied afterwards.
    pub fn untracked_source(&mut self) -> &mut dyn SourceTransaction {
        &mut *self.source
    }

    /// Says that no cached table will be written again. `reread` reads the written rows back, which
    /// is needed if a later statement may have changed one.
    #[doc(hidden)]
    pub fn seal(&mut self, reread: bool) -> Result<()> {
        if reread {
            self.tables.iter_mut().try_for_each(|table| table.read_back(&mut *self.source))?;
        }
        self.sealed = true;
        Ok(())
    }

    pub(crate) fn commit(mut self) -> Result<()> {
        self.seal(!self.sealed)?;
        self.commit_as_read()
    }

    pub(crate) fn commit_as_read(self) -> Result<()> {
        let Self { shared, source, tables, opaque, .. } = self;
        let _open = shared.registry.open_commit();
        let outcome = source.commit();
        let ending = match &outcome {
            Ok(()) => Ending::Committed,
            Err(error) if error.kind() == ErrorKind::UnknownOutcome => Ending::Unknown,
            Err(_) => Ending::Failed,
        };
        // Weighing a row runs user code, whose panic must not leave the other caches uninformed.
        let settle =
            |table: Box<dyn Pending>| catch_unwind(AssertUnwindSafe(|| table.settle(ending)));
        let panics: Vec<_> = tables.into_iter().map(settle).filter_map(Result::err).collect();
        if opaque {
            Registry::catch_up(
                &shared.registry.members(),
                &shared.follower,
                ending == Ending::Unknown,
            );
        }
        panics.into_iter().next().map_or(outcome, |panic| resume_unwind(panic))
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}
