use std::any::Any;

use daytank_model::{Error, ErrorKind, Result};

use super::driver::Driver;
use super::link::Link;
use super::session::Session;
use crate::errors::statement_failed;

/// A transaction whose reads all show the moment of the first. Dropping it ends it.
pub(crate) struct FrozenRead<DB: Driver>(Session<DB>);

impl<DB: Driver> FrozenRead<DB> {
    pub(crate) fn begin(link: &Link<DB>) -> Result<Self> {
        link.begin_frozen().map(Self)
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
        self.0.run(work)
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
