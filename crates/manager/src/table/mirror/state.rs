//! Which version a table has, whether that is published, and what it lacks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::{ArcSwapOption, Guard};
use daytank_model::Row;
use parking_lot::Mutex;

use super::change::Change;
use super::version::Version;
use crate::coherence::{Draft, TableId};
use crate::table::store::RowStore;

/// Each change is made in the publisher's turn, for which a [`Draft`] stands.
pub(super) struct MirrorState<R: Row> {
    id: TableId,
    store: Arc<RowStore<R>>,
    published: ArcSwapOption<Version<R>>,
    /// The count of the store's backlog that the last step made up for, or 0 while there is none.
    settled: AtomicU64,
    base: Mutex<Base<R>>,
}

struct Base<R: Row> {
    /// Rises whenever the version is thrown away, which voids the work on it.
    epoch: u64,
    /// Right but for the keys in the backlog, and those that the log has yet to tell of.
    version: Option<Arc<Version<R>>>,
}

impl<R: Row> MirrorState<R> {
    pub(super) fn new(store: Arc<RowStore<R>>) -> Self {
        let (published, settled) = Default::default();
        Self {
            id: TableId::new(),
            store,
            published,
            settled,
            base: Mutex::new(Base { epoch: 0, version: None }),
        }
    }

    #[inline]
    pub(super) fn id(&self) -> TableId {
        self.id
    }

    /// Whether a step has made up for the backlog as far as `count`.
    #[inline]
    pub(super) fn has_settled(&self, count: u64) -> bool {
        self.settled.load(SeqCst) >= count
    }

    pub(super) fn settle(&self, count: u64) {
        self.settled.store(count, SeqCst);
    }

    #[inline]
    pub(super) fn published(&self) -> Guard<Option<Arc<Version<R>>>> {
        self.published.load()
    }

    pub(super) fn base(&self) -> (u64, Option<Arc<Version<R>>>) {
        let base = self.base.lock();
        (base.epoch, base.version.clone())
    }

    /// Takes the first version, unless its rows were thrown away since `epoch`. If the store was
    /// at a step's moment all along, that is published with no more ado.
    pub(super) fn adopt(&self, draft: &mut Draft, epoch: u64, version: Arc<Version<R>>) {
        let (mut base, backlog) = (self.base.lock(), self.store.wholeness().backlog());
        if base.epoch == epoch {
            base.version = Some(version.clone());
            drop(base);
            if self.has_settled(backlog.count()) && backlog.len() == 0 {
                self.publish(draft, version, None);
            }
        }
    }

    pub(super) fn publish(
        &self,
        draft: &mut Draft,
        version: Arc<Version<R>>,
        changes: Option<Arc<Vec<Change<R>>>>,
    ) {
        self.base.lock().version = Some(version.clone());
        self.published.store(Some(version.clone()));
        draft.put(self.id, version, changes.map(|changes| (changes.clone() as _, changes.len())));
    }

    pub(super) fn withdraw(&self, draft: &mut Draft) {
        self.settle(0);
        self.published.store(None);
        draft.remove(self.id);
    }

    /// Returns the version, to be dropped after the turn.
    pub(super) fn discard(&self, draft: &mut Draft) -> Option<Arc<Version<R>>> {
        self.withdraw(draft);
        self.store.wholeness().backlog().record(false);
        let mut base = self.base.lock();
        base.epoch += 1;
        base.version.take()
    }
}
