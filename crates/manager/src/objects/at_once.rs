//! The steps of `get` and `get_or_insert_with` for async tasks, which must not block.

use std::fmt;
use std::sync::Arc;

use daytank_model::{Codec, Result};

use super::fill::{Fill, Filler};
use super::held::Held;
use super::set::{Key, Set};
use super::{ObjectCache, quote};
use crate::call_log::{done, logged};
use crate::flight::{Pilot, flight};

/// An object that was found in memory, still encoded.
pub struct HeldObject<T> {
    place: Place<T>,
    held: Arc<Held>,
}

/// The right to compute an object. Dropping it lets the next caller have a turn.
pub struct TurnToCompute<T> {
    place: Place<T>,
    pilot: Option<Pilot<()>>,
}

/// A key of a set. Unlike a handle, it does not keep the set open, so dropping it does no I/O.
struct Place<T> {
    set: Arc<Set>,
    codec: Arc<dyn Codec<T>>,
    key: Key,
}

#[doc(hidden)]
impl<T: 'static> ObjectCache<T> {
    /// The object under `key`, if memory can answer for it. This counts no miss.
    pub fn held(&self, key: &str) -> Option<HeldObject<T>> {
        let held = self.set.has_lease().then(|| self.set.tier.get(key))?;
        held.map(|held| HeldObject { place: self.place(key), held })
    }

    /// Whether memory may answer without a poll of the store.
    pub fn has_lease(&self) -> bool {
        self.set.has_lease()
    }

    /// Polls the store if the lease has ended. This may block, and concurrent callers share a failure.
    pub fn ensure_lease(&self) -> Result<()> {
        logged(self.name(), "ensure_lease", String::new, done, || self.set.ensure_lease())
    }

    /// The turn to compute `key`, unless another caller has it. Then `waiter` is dropped as soon as
    /// it is worth looking again.
    pub fn turn_to_compute(
        &self,
        key: &str,
        waiter: impl Send + 'static,
    ) -> Option<TurnToCompute<T>> {
        let mut state = self.set.state.lock();
        if let Some(fill) = state.fills.get_mut(key) {
            fill.waiters.push(Box::new(waiter));
            return None;
        }
        let (place, (pilot, flight)) = (self.place(key), flight());
        state.fills.insert(place.key.clone(), Fill::new(flight, None));
        Some(TurnToCompute { place, pilot: Some(pilot) })
    }

    fn place(&self, key: &str) -> Place<T> {
        Place { set: self.set.clone(), codec: self.codec.clone(), key: key.into() }
    }
}

impl<T: 'static> HeldObject<T> {
    /// The bytes that [`HeldObject::decode`] has to read.
    pub fn size(&self) -> usize {
        self.held.envelope.len()
    }

    /// Decodes it, and counts the hit.
    pub fn decode(self) -> Result<T> {
        let Place { set, codec, key } = &self.place;
        logged(
            &set.name,
            "get",
            || quote(key),
            |_| "found".into(),
            || set.hit(&self.held, &**codec),
        )
    }
}

impl<T: 'static> TurnToCompute<T> {
    /// Puts the computed object, unless a write has overtaken it. This may block.
    pub fn put(mut self, value: &T) -> Result<()> {
        let Place { set, codec, key } = &self.place;
        let filler = self.pilot.take().map(|pilot| Filler { set, key, pilot });
        let put = || set.put(key, set.seal(&**codec, value, set.time_to_live)?, filler.as_ref());
        logged(&set.name, "get_or_insert_with", || quote(key), done, put)
    }
}

impl<T> Drop for TurnToCompute<T> {
    fn drop(&mut self) {
        let Place { set, key, .. } = &self.place;
        drop(self.pilot.take().map(|pilot| Filler { set, key, pilot }));
    }
}

impl<T> fmt::Debug for HeldObject<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HeldObject").field(&self.place.key).finish()
    }
}

impl<T> fmt::Debug for TurnToCompute<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TurnToCompute").field(&self.place.key).finish()
    }
}
