use std::any::Any;
use std::collections::HashMap;

use daytank_model::{Cursor, Error, ErrorKind, Result};

use super::driver::Driver;
use super::link::Link;
use super::session::Session;
use crate::errors::statement_failed;

/// A transaction whose reads all show the moment of the first. Dropping it ends it.
pub(crate) struct FrozenRead<DB: Driver> {
    session: Session<DB>,
    /// Each topic's cursor from a poll on another connection, until its table has been checked.
    polled: HashMap<String, Cursor>,
}

impl<DB: Driver> FrozenRead<DB> {
    pub(crate) fn begin(link: &Link<DB>) -> Result<Self> {
        Ok(Self { session: link.begin_frozen()?, polled: HashMap::new() })
    }

    pub(crate) fn note_polled(&mut self, topic: &str, cursor: &Cursor) {
        self.polled.insert(topic.to_owned(), cursor.clone());
    }

    pub(crate) fn take_polled(&mut self, topic: &str) -> Option<Cursor> {
        self.polled.remove(topic)
    }

    pub(crate) fn from_any(reader: &mut dyn Any) -> Result<&mut Self> {
        reader.downcast_mut().ok_or_else(|| {
            let message = format!("its change feed is not one on {}", DB::NAME);
            Error::new(ErrorKind::Configuration, message)
        })
    }

    pub(crate) fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut DB::Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.session.run(work)
    }
}

impl<DB: Driver> Drop for FrozenRead<DB> {
    /// A connection that is still in a transaction is closed by its pool.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let _ = self.run(|conn| DB::rollback(conn).map_err(statement_failed));
        }
    }
}
