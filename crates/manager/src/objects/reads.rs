//! `get`: from memory, or else from the store into memory.

use std::sync::Arc;

use daytank_model::{Codec, LogPosition, Result, StoredObject};

use super::envelope::Envelope;
use super::held::{Held, has_expired};
use super::quote;
use super::set::{Key, Set};

impl Set {
    pub(super) fn get<T: 'static>(&self, key: &str, codec: &dyn Codec<T>) -> Result<Option<T>> {
        self.ensure_lease()?;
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
        let mut state = self.state.lock();
        if self.tier.peek(&**key).is_some() {
            let alive = self.tier.get(&**key);
            if alive.is_some() || !self.is_shared {
                drop(state);
                drop(claim);
                return alive.map(|held| self.hit(&held, codec)).transpose();
            }
            // The copy has expired, but another process may have put a newer object.
            self.drop_copy(&mut state, key);
        }
        let ticket = state.ticket();
        drop(state);

        let (row, place) = match self.store.control().filter(|_| self.is_shared) {
            Some(control) => control.read_at(&self.name, key)?,
            None => (self.store.read(&self.name, key)?, LogPosition::default()),
        };
        if self.is_shared
            && let Some(fill) = self.state.lock().fills.get_mut(key)
        {
            fill.read_at.get_or_insert(place.number);
        }
        let Some((mut held, value)) = row.and_then(|row| self.open_row(key, row, codec)) else {
            return Ok(None);
        };
        held.as_of = place.number;
        self.counters.store_hits.add(1);
        let mut state = self.state.lock();
        if !self.may_keep(&mut state, ticket, place) {
            return Ok(Some(value));
        }
        if self.cost(key, &held) > self.account.budget().limit() {
            state.notes.add(key.clone(), held.meta(self.time_to_idle));
            return Ok(Some(value));
        }
        state.notes.remove(key);
        self.admit(&mut state, key.clone(), Arc::new(held));
        drop(state);
        drop(claim);
        self.account.enforce().inspect_err(|_| self.send_back(key))?;
        Ok(Some(value))
    }

    fn open_row<T: 'static>(
        &self,
        key: &str,
        row: StoredObject,
        codec: &dyn Codec<T>,
    ) -> Option<(Held, T)> {
        // In a shared set the note may be of a value that another process has replaced. So it only
        // says when the key was used, and the row's own envelope says when its life ends.
        let note = self.state.lock().notes.get(key);
        let note = note.filter(|note| !self.is_shared || note.used_at >= row.meta.used_at);
        let opened = Envelope::open(row.value, codec.name()).and_then(|envelope| {
            let uses = note.unwrap_or(row.meta);
            let held = Held::new(envelope, uses.accesses, uses.used_at);
            let meta = if note.is_some() { held.meta(self.time_to_idle) } else { row.meta };
            if has_expired(meta, self.clock.unix_millis()) {
                return Ok(None);
            }
            codec.decode_stored(held.envelope.payload()).map(|value| Some((held, value)))
        });
        match opened {
            Ok(alive) => alive.inspect(|(held, _)| {
                held.record_access(self.stamp());
                held.stored.set(true);
            }),
            // A miss lets the caller compute the object again, where an error would be for good.
            Err(error) => {
                log::warn!("{:?}: the stored object {} is a miss: {error}", self.name, quote(key));
                None
            }
        }
    }
}
