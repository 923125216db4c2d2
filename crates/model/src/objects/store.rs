use std::collections::BinaryHeap;

use crate::{
    ObjectChange, ObjectSummary, Result, SetControl, StoreOrder, StoreUsage, StoredObject,
};

/// Keeps byte values under string keys, in named sets that are isolated from each other.
///
/// Set names and keys are compared byte for byte, hold no NUL, and stay within
/// [`MAX_SET_NAME_BYTES`](crate::MAX_SET_NAME_BYTES) and [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES).
/// A store never drops an object by itself, expired or not: its caller keeps count.
/// It may lose a whole set, together with its [`Tenure`](crate::Tenure).
/// [`check_object_store`](crate::check_object_store) tests an implementation.
pub trait ObjectStore: Send + Sync + 'static {
    /// The object under `key`.
    fn read(&self, set: &str, key: &str) -> Result<Option<StoredObject>>;

    /// Applies changes to distinct keys, and returns what the replaced and removed objects took up.
    ///
    /// Each change is atomic, and all of them outlive the process once this returns `Ok`. After an
    /// error, any of them may have been applied.
    fn write(&self, set: &str, changes: &[ObjectChange<'_>]) -> Result<StoreUsage>;

    /// Visits the objects of a set in any order, without their values. An object that is there
    /// throughout is visited exactly once. `visit` must not use the store.
    fn scan(&self, set: &str, visit: &mut dyn FnMut(ObjectSummary)) -> Result<()>;

    /// Removes every object of a set.
    fn clear(&self, set: &str) -> Result<()>;

    /// The means to give sets an owner, or to share them. Without these a set cannot be shared, and
    /// nothing stops a second process from opening it.
    fn control(&self) -> Option<&dyn SetControl> {
        None
    }

    /// What a set takes up.
    fn usage(&self, set: &str) -> Result<StoreUsage> {
        let mut usage = StoreUsage::default();
        self.scan(set, &mut |object| usage.add(object.size))?;
        Ok(usage)
    }

    /// The first `limit` objects of a set in the given order.
    fn first(&self, set: &str, order: StoreOrder, limit: usize) -> Result<Vec<ObjectSummary>> {
        let mut first = BinaryHeap::new();
        self.scan(set, &mut |object| {
            let rank = match order {
                StoreOrder::Expiry => object.meta.expires_at,
                StoreOrder::LastUse => Some(object.meta.used_at),
            };
            first.extend(rank.map(|rank| (rank, object)));
            if first.len() > limit {
                first.pop();
            }
        })?;
        Ok(first.into_sorted_vec().into_iter().map(|(_, object)| object).collect())
    }
}
