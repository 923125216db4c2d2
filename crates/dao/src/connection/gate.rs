use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use parking_lot::{ArcMutexGuard, Mutex, RawMutex};

/// Queues this process's writers for a database that takes one at a time. SQLite's own waiting is
/// a series of sleeps, which is slow and lets a writer starve.
#[derive(Default)]
pub(super) struct WriteGate {
    turn: Arc<Mutex<()>>,
    /// The thread that has the turn.
    holder: Arc<Mutex<Option<ThreadId>>>,
}

/// The right to write, until it is dropped.
pub(super) struct Turn {
    holder: Arc<Mutex<Option<ThreadId>>>,
    _guard: ArcMutexGuard<RawMutex, ()>,
}

impl WriteGate {
    pub(super) fn wait(&self, limit: Duration) -> Result<Turn> {
        let me = Some(std::thread::current().id());
        if *self.holder.lock() == me {
            let message = "this thread has a transaction open, and SQLite takes one writer at a \
                           time: write through that transaction";
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        let _guard = self.turn.try_lock_arc_for(limit).ok_or_else(|| {
            let message = format!("another transaction held the write lock for {limit:?}");
            Error::new(ErrorKind::Timeout, message)
        })?;
        *self.holder.lock() = me;
        Ok(Turn { holder: self.holder.clone(), _guard })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        *self.holder.lock() = None;
    }
}
