//! One piece of work whose result several callers wait for.

use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};

use crate::sync::{Condvar, Mutex};

/// The waiting side.
pub(crate) struct Flight<T>(Arc<Landing<T>>);

/// The working side. If it is dropped without landing, as in a panic, the waiters get an error.
pub(crate) struct Pilot<T>(Arc<Landing<T>>);

struct Landing<T> {
    result: Mutex<Option<Result<T>>>,
    landed: Condvar,
}

pub(crate) fn flight<T>() -> (Pilot<T>, Flight<T>) {
    let landing = Arc::new(Landing { result: Mutex::new(None), landed: Condvar::new() });
    (Pilot(landing.clone()), Flight(landing))
}

impl<T: Clone> Flight<T> {
    pub(crate) fn wait(&self) -> Result<T> {
        let mut result = self.0.result.lock();
        loop {
            match &*result {
                Some(result) => return result.clone(),
                None => self.0.landed.wait(&mut result),
            }
        }
    }
}

impl<T> Clone for Flight<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Pilot<T> {
    pub(crate) fn flies(&self, flight: &Flight<T>) -> bool {
        Arc::ptr_eq(&self.0, &flight.0)
    }

    pub(crate) fn land(&self, result: Result<T>) {
        *self.0.result.lock() = Some(result);
        self.0.landed.notify_all();
    }
}

impl<T> Drop for Pilot<T> {
    fn drop(&mut self) {
        self.0.result.lock().get_or_insert_with(|| {
            Err(Error::new(ErrorKind::Panicked, "the load that this call was sharing panicked"))
        });
        self.0.landed.notify_all();
    }
}
