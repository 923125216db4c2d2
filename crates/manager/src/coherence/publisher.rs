//! The latest moment of all mirrored tables, behind one pointer.

use std::sync::{Arc, Weak};

use arc_swap::{ArcSwap, Guard};

use super::publication::{Erased, Publication, TableId};
use super::step_queue::{QueuedStep, StepQueue};
use crate::support::sync;

pub(crate) struct Publisher {
    latest: ArcSwap<Publication>,
    /// Holding it is the turn to publish. It is taken before a row store's lock, and never across I/O.
    subscribers: sync::Mutex<Vec<Weak<StepQueue>>>,
}

/// The next publication, while it is being made.
pub(crate) struct Draft {
    next: Publication,
    is_new: bool,
    /// The tables that have no account of how they came to their version.
    restarted: Vec<TableId>,
    changes: Vec<(TableId, Erased)>,
    changed_rows: usize,
}

impl Publisher {
    pub(super) fn new() -> Self {
        Self { latest: ArcSwap::default(), subscribers: sync::Mutex::new(Vec::new()) }
    }

    #[inline]
    pub(crate) fn latest(&self) -> Guard<Arc<Publication>> {
        self.latest.load()
    }

    /// Looks at the tables while none is being published.
    pub(crate) fn between_steps<T>(&self, look: impl FnOnce() -> T) -> T {
        let _turn = self.subscribers.lock();
        look()
    }

    /// Publishes whatever `edit` puts in the draft, and then runs `finish` before anybody else may.
    pub(crate) fn publish<T>(
        &self,
        edit: impl FnOnce(&mut Draft) -> T,
        finish: impl FnOnce(&T),
    ) -> T {
        let mut subscribers = self.subscribers.lock();
        let earlier = self.latest.load_full();
        let (next, (restarted, changes)) = (earlier.successor(), Default::default());
        let mut draft = Draft { next, is_new: false, restarted, changes, changed_rows: 0 };
        let outcome = edit(&mut draft);
        let Draft { next, is_new, restarted, changes, changed_rows } = draft;
        let next = is_new.then(|| Arc::new(next)).inspect(|next| self.latest.store(next.clone()));
        finish(&outcome);
        subscribers.retain(|queue| queue.strong_count() > 0);
        if let Some(next) = next.filter(|_| !subscribers.is_empty()) {
            let followed = next.tables().filter(|table| !restarted.contains(table)).collect();
            let step = Arc::new(QueuedStep::new(next, followed, changes, changed_rows));
            subscribers.iter().filter_map(Weak::upgrade).for_each(|queue| queue.push(step.clone()));
        }
        // Old rows are dropped after the turn has ended.
        drop(subscribers);
        outcome
    }

    /// Gives `queue` every step from now on.
    pub(crate) fn subscribe(&self, queue: &Arc<StepQueue>) {
        self.subscribers.lock().push(Arc::downgrade(queue));
    }
}

impl Draft {
    /// Puts a version in, with the changes that led to it from the one before, if they are known.
    pub(crate) fn put(
        &mut self,
        table: TableId,
        version: Erased,
        changes: Option<(Erased, usize)>,
    ) {
        let was_there = self.next.set(table, Some(version));
        match changes.filter(|_| was_there) {
            Some((changes, rows)) => {
                self.changes.push((table, changes));
                self.changed_rows += rows;
            }
            None => self.restarted.push(table),
        }
        self.is_new = true;
    }

    pub(crate) fn remove(&mut self, table: TableId) {
        self.is_new |= self.next.set(table, None);
    }
}
