//! The steps of `get` and `get_or_insert_with` for async tasks, which must not block.
//!
//! Unlike a handle, neither keeps its set open, so dropping one does no I/O.

use std::fmt;
use std::sync::Arc;

use daytank_model::{Codec, Result};

use super::computation::Computation;
use super::key::{Key, quote};
use super::memory::Entry;
use super::set::ObjectSet;
use crate::support::{done, logged};

/// An object that was found in memory, still encoded.
pub struct HeldObject<T> {
    place: Place<T>,
    entry: Arc<Entry>,
}

/// The right to compute an object. Dropping it lets the next caller have a turn.
pub struct TurnToCompute<T> {
    place: Place<T>,
    /// `None` in a child of `fork`, where the put fails.
    computation: Option<Computation>,
}

type Place<T> = (Arc<ObjectSet>, Arc<dyn Codec<T>>, Key);

impl<T: 'static> HeldObject<T> {
    pub(super) fn find(set: &Arc<ObjectSet>, codec: &Arc<dyn Codec<T>>, key: &str) -> Option<Self> {
        let entry = set.ownership().has_lease().then(|| set.memory().get(key))??;
        Some(Self { place: (set.clone(), codec.clone(), key.into()), entry })
    }

    /// The bytes that [`HeldObject::decode`] has to read.
    pub fn size(&self) -> usize {
        self.entry.envelope().len()
    }

    /// Decodes it, and counts the hit.
    pub fn decode(self) -> Result<T> {
        let (set, codec, key) = &self.place;
        let hit = || set.memory().hit(&self.entry, &**codec);
        logged(set.name(), "get", || quote(key), |_| "found".into(), hit)
    }
}

impl<T: 'static> TurnToCompute<T> {
    pub(super) fn take(place: Place<T>, waker: Box<dyn Send>) -> Option<Self> {
        let ownership = place.0.ownership();
        if ownership.process().has_forked() {
            return Some(Self { place, computation: None });
        }
        let computation = Some(ownership.computations().start_or_wake(&place.2, waker)?);
        Some(Self { place, computation })
    }

    /// Puts the computed object, unless a write has overtaken it. This may block.
    pub fn put(self, value: &T) -> Result<()> {
        let (set, codec, key) = &self.place;
        let put = || set.put(key, set.seal(&**codec, value, None)?, self.computation.as_ref());
        logged(set.name(), "get_or_insert_with", || quote(key), done, put)
    }
}

impl<T> fmt::Debug for HeldObject<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HeldObject").field(&self.place.2).finish()
    }
}

impl<T> fmt::Debug for TurnToCompute<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TurnToCompute").field(&self.place.2).finish()
    }
}
