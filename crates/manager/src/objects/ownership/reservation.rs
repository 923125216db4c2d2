use std::collections::BTreeSet;

use daytank_model::{ErrorKind, Result};
use parking_lot::Mutex;

use crate::objects::backing::BackingStore;
use crate::objects::key::set_error;

/// The right to a set's name in one store, within this process. Two caches on one set would each
/// miss the other's writes.
pub(super) struct Reservation((usize, String));

static RESERVED: Mutex<BTreeSet<(usize, String)>> = Mutex::new(BTreeSet::new());

impl Reservation {
    pub(super) fn new(backing: &BackingStore) -> Result<Self> {
        let place = (std::ptr::from_ref(backing.store()).addr(), backing.name().to_owned());
        if !RESERVED.lock().insert(place.clone()) {
            let fault = "is already open: clone its handle rather than build it again";
            return Err(set_error(ErrorKind::Configuration, backing.name(), fault));
        }
        Ok(Self(place))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        RESERVED.lock().remove(&self.0);
    }
}
