use daytank_model::ObjectMeta;

use crate::objects::key::{ByKey, Key};

/// They are written once they take about this much memory.
const MAX_BYTES: usize = 64 << 10;
const BYTES_EACH: usize = 96;

/// The reads of objects that are not in memory, until there are enough to be worth a write.
/// Losing them in a kill costs access counts and idle time, never a value.
#[derive(Default)]
pub(super) struct Touches {
    metas: ByKey<ObjectMeta>,
    bytes: usize,
}

impl Touches {
    pub(super) fn add(&mut self, key: &Key, meta: ObjectMeta) {
        if self.metas.insert(key.clone(), meta).is_none() {
            self.bytes += key.len() + BYTES_EACH;
        }
    }

    pub(super) fn remove(&mut self, key: &str) {
        if self.metas.remove(key).is_some() {
            self.bytes -= key.len() + BYTES_EACH;
        }
    }

    pub(super) fn metas(&self) -> &ByKey<ObjectMeta> {
        &self.metas
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }
}
