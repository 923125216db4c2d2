//! A user's [`MemoryTier`], in front of the tier's own entries.
//!
//! The owner of a tier must see every entry leave, under its own lock: a table would take a lost
//! row for an absent one, and an object may have no other copy. So the user's tier gets a *loan* of
//! each entry. When it drops one, the entry stays readable and is the next to be evicted.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use daytank_model::{MemoryTier, TierEntry};
use parking_lot::Mutex;

use super::new_entry::NewEntry;
use super::note::Details;

/// Hides the bounds that a loan puts on `K` and `V`, which a tier without one does not have.
pub(super) trait Custom<K, V>: Send + Sync {
    /// Shows the entry under `hash`, if it is current. It may be another key's.
    fn read(&self, hash: u64, look: &mut dyn FnMut(&K, &V, &Details));

    /// Makes a loan, which [`Custom::offer`] can hand over once the entry is in the map.
    fn lend(&self, new: &NewEntry<K, V>, details: Arc<Details>) -> TierEntry;

    fn offer(&self, hash: u64, entry: TierEntry);

    fn remove(&self, hash: u64);

    fn maintain(&self);

    /// Whether [`Custom::take_dropped`] would find anything.
    fn has_dropped(&self) -> bool;

    /// The key of a current entry that the user's tier has dropped.
    fn take_dropped(&self) -> Option<K>;
}

pub(super) struct Lender<K> {
    /// Dropped first, so that the loans which end with the tier have nowhere to report to.
    dropped: Arc<Dropped<K>>,
    tier: Box<dyn MemoryTier>,
    has_panicked: AtomicBool,
}

/// Nothing else is locked or called while this is held.
type Dropped<K> = Mutex<Vec<(K, Arc<Details>)>>;

struct Loan<K: Clone, V> {
    key: K,
    value: V,
    details: Arc<Details>,
    dropped: Weak<Dropped<K>>,
}

impl<K> Lender<K> {
    pub(super) fn new(tier: Box<dyn MemoryTier>) -> Self {
        Self { dropped: Arc::default(), tier, has_panicked: AtomicBool::new(false) }
    }

    /// A panic must not cut a write short, and counts as a miss or a refusal.
    fn call<T>(&self, call: impl FnOnce(&dyn MemoryTier) -> T) -> Option<T> {
        let outcome = catch_unwind(AssertUnwindSafe(|| call(&*self.tier)));
        if outcome.is_err() && !self.has_panicked.swap(true, Relaxed) {
            log::error!("a cache's memory tier panicked; later panics in it are not logged");
        }
        outcome.ok()
    }
}

impl<K, V> Custom<K, V> for Lender<K>
where
    K: Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn read(&self, hash: u64, look: &mut dyn FnMut(&K, &V, &Details)) {
        if let Some(Some(entry)) = self.call(|tier| tier.get(hash))
            && let Some(loan) = entry.contents::<Loan<K, V>>()
            && loan.dropped.as_ptr() == Arc::as_ptr(&self.dropped)
            && loan.details.is_current()
        {
            look(&loan.key, &loan.value, &loan.details);
        }
    }

    fn lend(&self, new: &NewEntry<K, V>, details: Arc<Details>) -> TierEntry {
        let (key, value) = (new.key.clone(), new.value.clone());
        let loan = Loan { key, value, details, dropped: Arc::downgrade(&self.dropped) };
        TierEntry::new(Arc::new(loan), new.weight)
    }

    fn offer(&self, hash: u64, entry: TierEntry) {
        self.call(|tier| tier.insert(hash, entry));
    }

    fn remove(&self, hash: u64) {
        self.call(|tier| tier.remove(hash));
    }

    fn maintain(&self) {
        self.call(|tier| tier.maintain());
    }

    fn has_dropped(&self) -> bool {
        let mut dropped = self.dropped.lock();
        while dropped.pop_if(|(_, details)| !details.is_current()).is_some() {}
        !dropped.is_empty()
    }

    fn take_dropped(&self) -> Option<K> {
        let mut dropped = self.dropped.lock();
        let found = std::iter::from_fn(|| dropped.pop()).find(|(_, details)| details.is_current());
        if dropped.is_empty() {
            dropped.shrink_to(16);
        }
        found.map(|(key, _)| key)
    }
}

impl<K: Clone, V> Drop for Loan<K, V> {
    fn drop(&mut self) {
        if self.details.is_current()
            && let Some(dropped) = self.dropped.upgrade()
        {
            let entry = (self.key.clone(), self.details.clone());
            dropped.lock().push(entry);
        }
    }
}
