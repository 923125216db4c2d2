//! Which sets are open in this process.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use daytank_model::{Error, ErrorKind, ObjectStats, ObjectStore, Result};
use parking_lot::Mutex;

use super::quote;
use super::set::{Set, Settings};

/// A group of object caches whose statistics are reported together. It keeps none of them open.
#[derive(Clone, Debug, Default)]
pub struct ObjectSets(Arc<Mutex<Vec<Weak<Set>>>>);

/// Closes a set when the user's last handle goes, even while a background thread still refers to it.
pub(super) struct Ownership(Arc<Set>);

/// The right to a set's name in one store. Two caches on one set would each miss the other's writes.
pub(super) struct Reservation((usize, String));

static RESERVED: Mutex<BTreeSet<(usize, String)>> = Mutex::new(BTreeSet::new());

impl ObjectSets {
    /// The totals of each open cache, sorted by name.
    pub fn stats(&self) -> Vec<ObjectStats> {
        self.open().iter().map(|set| set.totals()).collect()
    }

    /// The same with every key's figures, which take a scan of each store.
    pub fn stats_with_keys(&self) -> Result<Vec<ObjectStats>> {
        self.open().iter().map(|set| set.listing()).collect()
    }

    fn open(&self) -> Vec<Arc<Set>> {
        let mut sets: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        sets.retain(|set| set.state.lock().is_open());
        sets.sort_by(|a, b| a.name.cmp(&b.name));
        sets
    }
}

impl Ownership {
    pub(super) fn open(
        settings: Settings,
        store: Arc<dyn ObjectStore>,
        group: &ObjectSets,
    ) -> Result<Self> {
        let reservation = Reservation::new(&store, &settings.name)?;
        let set = Set::open(settings, store, reservation)?;
        let mut group = group.0.lock();
        group.retain(|set| set.strong_count() > 0);
        group.push(Arc::downgrade(&set));
        Ok(Self(set))
    }

    pub(super) fn set(&self) -> &Arc<Set> {
        &self.0
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        // An earlier loss must not keep the set from being closed in good order.
        if let Err(error) = self.0.report_loss() {
            log::error!("{error}");
        }
        if let Err(error) = self.0.close() {
            let (name, cause) = (&self.0.name, error.chain());
            log::error!("{name:?}: closing failed, and objects only in memory are lost: {cause}");
            self.0.abandon();
        }
    }
}

impl Reservation {
    fn new(store: &Arc<dyn ObjectStore>, name: &str) -> Result<Self> {
        let place = (Arc::as_ptr(store).addr(), name.to_owned());
        if !RESERVED.lock().insert(place.clone()) {
            let message = format!(
                "the cache set {} is already open: clone its handle rather than build it again",
                quote(name)
            );
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        Ok(Self(place))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        RESERVED.lock().remove(&self.0);
    }
}
