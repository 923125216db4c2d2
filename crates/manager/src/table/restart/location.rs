use std::sync::Arc;

use daytank_model::row_codec::RowCodec;
use daytank_model::{ObjectChange, ObjectStore, Result, Row};

use super::format;

/// Where one table's snapshot is kept, and how its rows are encoded.
pub(super) struct Location<R: Row> {
    store: Arc<dyn ObjectStore>,
    set: String,
    codec: RowCodec<R>,
    fingerprint: u64,
}

impl<R: Row> Location<R> {
    /// `identity` names the table, and `mapping` describes the columns and filter that it is read with.
    pub(super) fn new(
        store: Arc<dyn ObjectStore>,
        codec: RowCodec<R>,
        identity: &str,
        mapping: &str,
    ) -> Self {
        // The model's module is left out, so that moving it does not strand a snapshot.
        let model = std::any::type_name::<R>().rsplit("::").next().unwrap_or_default();
        let name = format::checksum(format!("{identity}\0{model}").as_bytes());
        let fingerprint = format::checksum(format!("{mapping}\0{}", codec.layout).as_bytes());
        Self { store, set: format!("__daytank_snapshot_{name:016x}"), codec, fingerprint }
    }

    pub(super) fn name(&self) -> &str {
        &self.set
    }

    pub(super) fn codec(&self) -> &RowCodec<R> {
        &self.codec
    }

    pub(super) fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    pub(super) fn read(&self, object: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.store.read(&self.set, object)?.map(|stored| stored.value))
    }

    pub(super) fn write(&self, changes: &[ObjectChange<'_>]) -> Result<()> {
        self.store.write(&self.set, changes).map(drop)
    }

    /// The names of its objects.
    pub(super) fn list(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        self.store.scan(&self.set, &mut |object| names.push(object.key)).map(|()| names)
    }
}
