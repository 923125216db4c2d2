//! Who hears of what happens to a table's rows. They are called with no lock held.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use daytank_model::{RemovalCause, Row};
use parking_lot::{Mutex, RwLock};

use crate::table::settings::EvictionListener;

/// Hears of each change to a table cache once reads show it, and before the lease that covers it.
pub trait KeyListener<K>: Send + Sync + 'static {
    /// These keys changed, or with `None`, any may have. `written` says that this thread has just
    /// committed them through this very cache. No lock of the cache is held.
    fn changed(&self, keys: Option<&[K]>, written: bool);
}

pub(super) struct Listeners<R: Row> {
    on_change: RwLock<Vec<Weak<dyn KeyListener<R::Key>>>>,
    on_eviction: Option<EvictionListener<R>>,
    /// Rows that the eviction listener has yet to hear of.
    evicted: Mutex<Vec<(Arc<R>, RemovalCause)>>,
}

/// Marks a thread whose work others may be waiting for. An eviction listener that read the cache
/// here could wait for itself, so its calls are left to the upkeep thread.
pub(crate) struct DeferEvictions(());

thread_local!(static DEFERRALS: Cell<usize> = const { Cell::new(0) });

impl<R: Row> Listeners<R> {
    pub(super) fn new(on_eviction: Option<EvictionListener<R>>) -> Self {
        Self { on_change: RwLock::default(), on_eviction, evicted: Mutex::default() }
    }

    pub(super) fn add(&self, listener: Weak<dyn KeyListener<R::Key>>) {
        let mut listeners = self.on_change.write();
        listeners.retain(|listener| listener.strong_count() > 0);
        listeners.push(listener);
    }

    pub(super) fn any_for_changes(&self) -> bool {
        !self.on_change.read().is_empty()
    }

    pub(super) fn changed(&self, keys: Option<&[R::Key]>, written: bool) {
        let listeners: Vec<_> = self.on_change.read().iter().filter_map(Weak::upgrade).collect();
        listeners.iter().for_each(|listener| listener.changed(keys, written));
    }

    /// Keeps rows for the eviction listener, if there is one.
    pub(super) fn add_evicted(&self, rows: Vec<Arc<R>>, cause: RemovalCause) {
        if self.on_eviction.is_some() && !rows.is_empty() {
            self.evicted.lock().extend(rows.into_iter().map(|row| (row, cause)));
        }
    }

    /// Tells of those rows. The listener may run on behalf of some other cache's caller, who should
    /// not get its panic.
    pub(super) fn tell_evicted(&self, name: &str) {
        let Some(listener) = self.on_eviction.as_ref().filter(|_| DEFERRALS.get() == 0) else {
            return;
        };
        let evicted = std::mem::take(&mut *self.evicted.lock());
        for (row, cause) in evicted {
            if catch_unwind(AssertUnwindSafe(|| listener(&row, cause))).is_err() {
                log::error!("{name:?}: the eviction listener panicked");
            }
        }
    }
}

impl DeferEvictions {
    pub(crate) fn begin() -> Self {
        DEFERRALS.set(DEFERRALS.get() + 1);
        Self(())
    }
}

impl Drop for DeferEvictions {
    fn drop(&mut self) {
        DEFERRALS.set(DEFERRALS.get() - 1);
    }
}
