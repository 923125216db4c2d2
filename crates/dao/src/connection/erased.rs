//! Results with their types left behind.
//!
//! Each statement of each model has a closure of its own. Behind these, all of them share one copy of
//! the code that finds a connection and waits for a thread.

use std::any::Any;

use daytank_model::{Error, ErrorKind, Result};

pub(super) type Erased = Box<dyn Any + Send>;

pub(super) fn erase<T: Send + 'static>(outcome: Result<T>) -> Result<Erased> {
    Ok(Box::new(outcome?))
}

pub(super) fn recover<T: 'static>(outcome: Result<Erased>) -> Result<T> {
    match outcome?.downcast() {
        Ok(value) => Ok(*value),
        Err(_) => Err(Error::new(ErrorKind::Encoding, "a statement's result has another type")),
    }
}
