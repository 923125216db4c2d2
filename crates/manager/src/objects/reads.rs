//! `get`: from memory, or else from the store into memory.

use std::sync::Arc;

use daytank_model::{Codec, Result};

use super::envelope::Envelope;
use super::held::{Held, has_expired};
use super::quote;
use super::set::{Key, Set};

impl Set {
    pub(super) fn get<T: 'static>(&self, key: &str, codec: &dyn Codec<T>) -> Result<Option<T>> {
        if let Some(held) = self.tier.get(key) {
            return self.hit(&held, codec).map(Some);
        }
        let found = self.fetch(&key.into(), codec)?;
        if found.is_none() {
            self.counters.misses.add(1);
        }
        Ok(found)
    }

    pub(super) fn hit<T: 'static>(&self, held: &Held, codec: &dyn Codec<T>) -> Result<T> {
        held.record_access(self.stamp());
        self.counters.memory_hits.add(1);
        codec.decode(held.envelope.payload())
    }

    fn fetch<T: 'static>(&self, key: &Key, codec: &dyn Codec<T>) -> Result<Option<T>> {
        self.expire_memory();
        self.save_notes_if_full()?;
        let claim = self.claim(key)?;
        let state = self.state.lock();
        if self.tier.peek(&**key).is_some() {
            let alive = self.tier.get(&**key);
            drop(state);
            drop(claim);
            return alive.map(|held| self.hit(&held, codec)).transpose();
        }
        drop(state);

        let Some((held, value)) = self.read_row(key, codec)? else { return Ok(None) };
        self.counters.store_hits.add(1);
        let mut state = self.state.lock();
        if self.cost(key, &held) > self.account.budget().limit() {
            state.notes.add(key.clone(), held.meta(self.time_to_idle));
            return Ok(Some(value));
        }
        state.notes.remove(key);
        self.admit(&mut state, key.clone(), held);
        drop(state);
        drop(claim);
        self.account.enforce().inspect_err(|_| self.send_back(key))?;
        Ok(Some(value))
    }

    fn read_row<T: 'static>(
        &self,
        key: &str,
        codec: &dyn Codec<T>,
    ) -> Result<Option<(Arc<Held>, T)>> {
        let Some(row) = self.store.read(&self.name, key)? else { return Ok(None) };
        let meta = self.state.lock().notes.get(key).unwrap_or(row.meta);
        if has_expired(meta, self.clock.unix_millis()) {
            return Ok(None);
        }
        let opened = Envelope::open(row.value, codec.name())
            .and_then(|envelope| Ok((codec.decode_stored(envelope.payload())?, envelope)));
        match opened {
            Ok((value, envelope)) => {
                let held = Held::new(envelope, meta.accesses, meta.used_at);
                held.record_access(self.stamp());
                held.stored.set(true);
                Ok(Some((Arc::new(held), value)))
            }
            // A miss lets the caller compute the object again, where an error would be for good.
            Err(error) => {
                log::warn!("{:?}: the stored object {} is a miss: {error}", self.name, quote(key));
                Ok(None)
            }
        }
    }
}
