use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use daytank_model::{Error, ErrorKind, Result};

/// How often a cache that nobody calls drops what has expired.
pub(crate) const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);

const PAUSE_AFTER_PANIC: Duration = Duration::from_secs(1);

/// A job that repeats on a thread of its own, until this or its subject is dropped.
///
/// Dropping it wakes the thread and waits for nothing, so it is safe from within the job, during a
/// statement that hangs, and in a child of `fork`.
pub(crate) struct Periodic {
    thread: Thread,
    running: Option<Arc<()>>,
}

impl Periodic {
    /// Runs `step` after `first`, and then after each pause that it returns. The thread keeps
    /// `subject` alive only during a step.
    pub(crate) fn start<T: Send + Sync + 'static>(
        name: &'static str,
        subject: Weak<T>,
        first: Duration,
        mut step: impl FnMut(&T) -> Duration + Send + 'static,
    ) -> Result<Self> {
        let running = Arc::new(());
        // The model check schedules every step itself.
        let is_wanted =
            if super::sync::IS_MODEL_CHECK { Weak::new() } else { Arc::downgrade(&running) };
        let run = move || {
            let (mut since, mut pause) = (Instant::now(), first);
            while is_wanted.strong_count() > 0 {
                if let Some(left) = pause.checked_sub(since.elapsed()) {
                    thread::park_timeout(left);
                    continue;
                }
                let Some(subject) = subject.upgrade() else { return };
                pause = catch_unwind(AssertUnwindSafe(|| step(&subject))).unwrap_or_else(|_| {
                    log::error!("a job of the thread {name} panicked");
                    pause.max(PAUSE_AFTER_PANIC)
                });
                since = Instant::now();
            }
        };
        let spawned = thread::Builder::new().name(name.to_owned()).spawn(run).map_err(|cause| {
            Error::with_cause(ErrorKind::Unavailable, format!("cannot start {name}"), cause)
        })?;
        Ok(Self { thread: spawned.thread().clone(), running: Some(running) })
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        self.running = None;
        self.thread.unpark();
    }
}
