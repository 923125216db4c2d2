//! What a computation has read of a view.

use std::sync::{Arc, Weak};

use daytank_model::Row;
use parking_lot::Mutex;

use crate::coherence::{Erased, Publication, TableId};
use crate::table::Version;

/// One read, which can say whether it would give the same at another moment.
#[derive(Clone)]
pub(super) struct Read {
    is_same_in: Arc<dyn Fn(&Publication) -> bool + Send + Sync>,
    bytes: usize,
}

/// Collects the reads of one computation, from any thread.
#[derive(Default)]
pub(super) struct Recorder(Mutex<Vec<Read>>);

/// Records reads of one table.
#[derive(Clone, Copy)]
pub(super) struct TableRecorder<'v> {
    recorder: &'v Recorder,
    table: TableId,
    version: &'v Erased,
}

impl Read {
    /// A read that failed, and is worth trying again at any other moment.
    pub(super) fn failed() -> Self {
        Self { is_same_in: Arc::new(|_| false), bytes: 0 }
    }

    pub(super) fn is_same_in(&self, moment: &Publication) -> bool {
        (self.is_same_in)(moment)
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + 16 + size_of_val(&*self.is_same_in) + self.bytes
    }
}

impl Recorder {
    pub(super) fn add(&self, reads: impl IntoIterator<Item = Read>) {
        self.0.lock().extend(reads);
    }

    pub(super) fn take(&self) -> Box<[Read]> {
        std::mem::take(&mut *self.0.lock()).into()
    }

    pub(super) fn of<'v>(&'v self, table: TableId, version: &'v Erased) -> TableRecorder<'v> {
        TableRecorder { recorder: self, table, version }
    }
}

impl TableRecorder<'_> {
    /// `is_same` is asked only of other versions, and holds `bytes` on the heap. It knows rows by
    /// weak pointers, which keep their addresses from being used again and nothing else alive.
    pub(super) fn add<R: Row>(
        self,
        bytes: usize,
        is_same: impl Fn(&Version<R>) -> bool + Send + Sync + 'static,
    ) {
        let (table, known) = (self.table, Arc::downgrade(self.version));
        let is_same_in = move |moment: &Publication| {
            moment.erased(table).is_some_and(|version| {
                std::ptr::addr_eq(Arc::as_ptr(version), known.as_ptr())
                    || version.downcast_ref().is_some_and(&is_same)
            })
        };
        self.recorder.add([Read { is_same_in: Arc::new(is_same_in), bytes }]);
    }
}

pub(super) fn is_same_row<R>(row: Option<&Arc<R>>, known: Option<&Weak<R>>) -> bool {
    row.map(Arc::as_ptr) == known.map(Weak::as_ptr)
}
