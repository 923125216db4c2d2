use std::sync::Arc;

use daytank_model::Row;

/// One row, before and after a step.
#[derive(Debug)]
pub struct Change<R: Row> {
    key: R::Key,
    before: Option<Arc<R>>,
    after: Option<Arc<R>>,
}

impl<R: Row> Change<R> {
    pub(super) fn new(key: R::Key, before: Option<Arc<R>>, after: Option<Arc<R>>) -> Self {
        Self { key, before, after }
    }

    /// The row's key. A change of key is a deletion and an insertion.
    pub fn key(&self) -> &R::Key {
        &self.key
    }

    /// The row as it was, or `None` if it is new.
    pub fn before(&self) -> Option<&Arc<R>> {
        self.before.as_ref()
    }

    /// The row as it is, or `None` if it was deleted.
    pub fn after(&self) -> Option<&Arc<R>> {
        self.after.as_ref()
    }
}

impl<R: Row> Clone for Change<R> {
    fn clone(&self) -> Self {
        Self::new(self.key.clone(), self.before.clone(), self.after.clone())
    }
}
