//! A table's rows in an object store, for a warm restart.
//!
//! One set holds a table's snapshot. Its objects are written under a new generation's prefix, and
//! replacing the one object `manifest` switches to them. The manifest has the checksum of each.

mod format;
#[cfg(all(test, not(feature = "shuttle")))]
mod fuzz;
mod reader;
mod writer;

use std::sync::Arc;

use daytank_model::row_codec::RowCodec;
use daytank_model::{ObjectStore, Row};

pub(crate) use reader::Snapshot;
pub(crate) use writer::Contents;

/// Where one table's snapshot is kept, and how its rows are encoded.
pub(crate) struct Shelf<R: Row> {
    store: Arc<dyn ObjectStore>,
    set: String,
    codec: RowCodec<R>,
    fingerprint: u64,
}

impl<R: Row> Shelf<R> {
    /// `identity` names the table, and `mapping` describes the columns and filter that it is read with.
    pub(crate) fn new(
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
}
