use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use daytank_model::{ObjectStore, Result};
use parking_lot::Mutex;

/// The default store for snapshots, opened when a table first needs it.
pub(crate) struct SnapshotFile {
    path: PathBuf,
    store: Mutex<Option<Arc<dyn ObjectStore>>>,
}

impl SnapshotFile {
    pub(crate) fn new(path: Option<PathBuf>) -> Self {
        let path = path.unwrap_or_else(|| "daytank-snapshots.db".into());
        // The working directory may change before the pool opens its next connection.
        Self { path: std::path::absolute(&path).unwrap_or(path), store: Mutex::new(None) }
    }

    pub(crate) fn open(&self) -> Result<Arc<dyn ObjectStore>> {
        match &mut *self.store.lock() {
            Some(store) => Ok(store.clone()),
            closed => Ok(closed.insert(daytank_dao::sqlite_store(&self.path)?).clone()),
        }
    }
}

impl fmt::Debug for SnapshotFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}
