//! Cuts a cached table into key ranges without asking the database, or sorting it for each range.

use std::sync::Arc;

use daytank_manager::Relay;
use daytank_model::{KeyRange, Result, Row};
use parking_lot::Mutex;

use super::journal::{Recorder, Room};

/// Every key of a table in order, as of a position in its journal.
pub(super) struct Listing<K>(Mutex<Option<(Arc<[K]>, u64)>>);

/// A listing, and the keys that have changed since, which it may lack.
pub(super) struct Keys<K> {
    listed: Arc<[K]>,
    changed: Vec<K>,
}

impl<K: Clone + Ord> Listing<K> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Good only under a lease. Callers wait for the one that lists the table afresh, since they would do the same.
    pub(super) fn keys<R: Row<Key = K>>(
        &self,
        relay: &Relay<R>,
        recorder: &Recorder<K>,
    ) -> Result<Keys<K>> {
        let mut known = self.0.lock();
        if let Some((listed, position)) = &*known
            && let Some(page) = recorder.journal.read(*position, None, &mut { Room::ANY })
        {
            let changed = recorder.packer.unpack_all(&page.keys).collect::<Result<_>>()?;
            return Ok(Keys { listed: listed.clone(), changed });
        }
        let position = recorder.journal.end();
        let listed: Arc<[K]> = relay.get_every()?.iter().map(|row| row.key()).collect();
        *known = Some((listed.clone(), position));
        Ok(Keys { listed, changed: Vec::new() })
    }
}

impl<K: Clone + Ord> Keys<K> {
    pub(super) fn len(&self) -> usize {
        self.listed.len()
    }

    /// See [`daytank_model::RowSource::split`].
    pub(super) fn split(&self, after: Option<&K>, rows: usize) -> Option<K> {
        let rest = &self.listed[self.count_through(after).unwrap_or(0)..];
        (rest.len() > rows.max(1)).then(|| rest[rows.max(1) - 1].clone())
    }

    /// The keys in a range that may have a row, in order.
    pub(super) fn within(mut self, range: &KeyRange<K>) -> Vec<K> {
        let start = self.count_through(range.after.as_ref()).unwrap_or(0);
        let end = self.count_through(range.through.as_ref()).unwrap_or(self.len()).max(start);
        self.changed.retain(|key| is_within(key, range));
        let mut keys = [&self.listed[start..end], &self.changed].concat();
        keys.sort();
        keys.dedup();
        keys
    }

    fn count_through(&self, key: Option<&K>) -> Option<usize> {
        key.map(|key| self.listed.partition_point(|listed| listed <= key))
    }
}

pub(super) fn is_within<K: Ord>(key: &K, range: &KeyRange<K>) -> bool {
    range.after.as_ref().is_none_or(|after| key > after)
        && range.through.as_ref().is_none_or(|through| key <= through)
}
