//! Puts a time limit on calls that have none.
//!
//! The drivers wait for ever on a peer that stays connected and says nothing, and Diesel cannot
//! interrupt them. So the call runs on a helper thread, which is left behind if it takes too long.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use daytank_model::{Error, ErrorKind, Result};
use parking_lot::Mutex;

const WRITTEN_OFF: Duration = Duration::from_secs(120);

type Job = Box<dyn FnOnce() + Send>;

/// The idle helper threads. Each ends when its sender is dropped.
#[derive(Default)]
pub(crate) struct Watchdog {
    idle: Mutex<Vec<Sender<Job>>>,
    /// When each call that is still running was given up on, and a sign of its life.
    stuck: Mutex<Vec<(Instant, Weak<()>)>>,
}

impl Watchdog {
    pub(crate) fn run<T: Send + 'static>(
        &self,
        limit: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let idle = self.idle.lock().pop();
        let helper = idle.map_or_else(spawn, Ok)?;
        let (answer, answered) = bounded(1);
        let alive = Arc::new(());
        let sign = Arc::downgrade(&alive);
        let job = move || drop((answer.send(catch_unwind(AssertUnwindSafe(call))), alive));
        // A helper that is gone drops the job, and with it the sender that the wait below needs.
        let _ = helper.send(Box::new(job));
        let outcome = answered.recv_timeout(limit).map_err(|_| {
            self.stuck.lock().push((Instant::now(), sign));
            Error::new(ErrorKind::Timeout, format!("the database did not answer within {limit:?}"))
        })?;
        self.idle.lock().push(helper);
        Ok(outcome.unwrap_or_else(|panic| resume_unwind(panic)))
    }

    /// Ends the helper threads that have nothing to do.
    pub(crate) fn dismiss_idle(&self) {
        self.idle.lock().clear();
    }

    /// Whether fewer than `most` calls are stuck. One that has been for long is written off, since a
    /// silent connection may never end.
    pub(crate) fn may_add_more(&self, most: usize) -> bool {
        let mut stuck = self.stuck.lock();
        stuck.retain(|(since, sign)| sign.strong_count() > 0 && since.elapsed() < WRITTEN_OFF);
        stuck.len() < most
    }
}

fn spawn() -> Result<Sender<Job>> {
    let (sender, jobs) = bounded::<Job>(1);
    std::thread::Builder::new()
        .name("daytank-sql".into())
        .spawn(move || jobs.into_iter().for_each(|job| job()))
        .map_err(|cause| {
            Error::with_cause(ErrorKind::Unavailable, "cannot start a thread", cause)
        })?;
    Ok(sender)
}
