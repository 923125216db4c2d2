//! Takes turns on keys, so that I/O for one key holds up no other.
//!
//! Whoever reads or writes a key's row, or replaces it in memory, holds its lock. Only a holder of
//! lower keys, or of none, may wait for a key. Hits need no lock.

use daytank_model::{ErrorKind, Result};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::key::{Key, Keys, set_error};

pub(super) struct KeyLocks {
    name: String,
    /// No other mutex is taken under this one.
    table: Mutex<Table>,
    released: Condvar,
}

/// The locks on some keys, or on the whole set.
pub(super) struct KeyGuard<'a> {
    locks: &'a KeyLocks,
    keys: Vec<Key>,
    exclusive: bool,
}

#[derive(Default)]
struct Table {
    keys: Keys,
    guards: usize,
    /// Someone has the whole set, or waits for the present guards to go.
    exclusive: bool,
    closed: bool,
    /// While a sweep lists the store, the keys whose rows may have changed under it.
    released: Option<Keys>,
}

impl KeyLocks {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), table: Mutex::default(), released: Condvar::new() }
    }

    /// A guard of no keys yet, which keeps the set open.
    pub(super) fn enter(&self) -> Result<KeyGuard<'_>> {
        self.wait_for_entry()?.guards += 1;
        Ok(KeyGuard { locks: self, keys: Vec::new(), exclusive: false })
    }

    pub(super) fn lock(&self, key: &Key) -> Result<KeyGuard<'_>> {
        let mut guard = self.enter()?;
        guard.lock(key);
        Ok(guard)
    }

    pub(super) fn lock_all(&self) -> Result<KeyGuard<'_>> {
        let mut table = self.wait_for_entry()?;
        table.exclusive = true;
        self.released.wait_while(&mut table, |table| table.guards > 0);
        table.guards += 1;
        Ok(KeyGuard { locks: self, keys: Vec::new(), exclusive: true })
    }

    pub(super) fn is_locked(&self, key: &str) -> bool {
        self.table.lock().keys.contains(key)
    }

    pub(super) fn is_open(&self) -> bool {
        !self.table.lock().closed
    }

    /// Gives no more guards. The caller has the whole set.
    pub(super) fn close(&self) {
        self.table.lock().closed = true;
    }

    /// Starts or stops recording the keys that are released, for [`KeyGuard::try_lock_untouched`].
    pub(super) fn record_releases(&self, is_on: bool) {
        self.table.lock().released = is_on.then(Keys::default);
    }

    fn wait_for_entry(&self) -> Result<MutexGuard<'_, Table>> {
        let mut table = self.table.lock();
        self.released.wait_while(&mut table, |table| table.exclusive);
        if table.closed {
            return Err(set_error(ErrorKind::Cancelled, &self.name, "is closed"));
        }
        Ok(table)
    }
}

impl KeyGuard<'_> {
    pub(super) fn lock(&mut self, key: &Key) {
        let mut table = self.locks.table.lock();
        self.locks.released.wait_while(&mut table, |table| !table.keys.insert(key.clone()));
        self.keys.push(key.clone());
    }

    pub(super) fn try_lock(&mut self, key: &Key) -> bool {
        let is_free = self.locks.table.lock().keys.insert(key.clone());
        self.keys.extend(is_free.then(|| key.clone()));
        is_free
    }

    /// Locks a key, unless anybody has had it since releases began to be recorded.
    pub(super) fn try_lock_untouched(&mut self, key: &Key) -> bool {
        let table = &mut *self.locks.table.lock();
        let is_free = table.released.as_ref().is_some_and(|released| !released.contains(key))
            && table.keys.insert(key.clone());
        self.keys.extend(is_free.then(|| key.clone()));
        is_free
    }

    /// Gives back the latest key, whose row was left as it was.
    pub(super) fn unlock_last(&mut self) {
        if let Some(key) = self.keys.pop() {
            self.locks.table.lock().keys.remove(&key);
            self.locks.released.notify_all();
        }
    }

    pub(super) fn keys(&self) -> &[Key] {
        &self.keys
    }
}

impl Drop for KeyGuard<'_> {
    fn drop(&mut self) {
        let table = &mut *self.locks.table.lock();
        for key in self.keys.drain(..) {
            table.keys.remove(&key);
            if let Some(released) = &mut table.released {
                released.insert(key);
            }
        }
        table.guards -= 1;
        table.exclusive &= !self.exclusive;
        self.locks.released.notify_all();
    }
}
