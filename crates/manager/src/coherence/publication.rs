use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Tells one table cache from every other in the process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TableId(u64);

/// A table's version, or its changes, with the row type hidden.
pub(crate) type Erased = Arc<dyn Any + Send + Sync>;

/// A version of each table, all from one moment.
#[derive(Default)]
pub(crate) struct Publication {
    /// Rises with each publication.
    number: u64,
    versions: Vec<(TableId, Erased)>,
}

impl TableId {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

impl Publication {
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    #[inline]
    pub(crate) fn erased(&self, table: TableId) -> Option<&Erased> {
        self.versions.iter().find(|(id, _)| *id == table).map(|(_, version)| version)
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = TableId> {
        self.versions.iter().map(|&(id, _)| id)
    }

    /// A copy, to be changed into the next one.
    pub(super) fn successor(&self) -> Self {
        Self { number: self.number + 1, versions: self.versions.clone() }
    }

    /// Puts a table in or takes it out, and says whether it was there.
    pub(super) fn set(&mut self, table: TableId, version: Option<Erased>) -> bool {
        let was_there = self.erased(table).is_some();
        self.versions.retain(|(id, _)| *id != table);
        self.versions.extend(version.map(|version| (table, version)));
        was_there
    }
}
