use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use daytank_model::{Clock, Error, ErrorKind, Moment, Result};

/// The longest sleep, so that a mock clock's jump is noticed.
const NAP: Duration = Duration::from_millis(100);

/// A thread that runs a check now and then, and has ended once this is dropped.
pub(super) struct Monitor {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
    process: u32,
}

impl Monitor {
    pub(super) fn start(
        period: Duration,
        clock: Clock,
        mut check: impl FnMut() + Send + 'static,
    ) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let mut due = clock.now().plus(period);
        let run = move || {
            let nap = |due: Moment| due.since(clock.now()).min(NAP);
            while stopped.recv_timeout(nap(due)) == Err(RecvTimeoutError::Timeout) {
                if clock.now() >= due {
                    due = clock.now().plus(period);
                    if catch_unwind(AssertUnwindSafe(&mut check)).is_err() {
                        log::error!("a budget's check of the available memory panicked");
                    }
                }
            }
        };
        let thread = thread::Builder::new().name("daytank-budget".into()).spawn(run);
        let thread = thread.map_err(|cause| {
            Error::with_cause(ErrorKind::Unavailable, "cannot start the budget's thread", cause)
        })?;
        Ok(Self { stop, thread: Some(thread), process: std::process::id() })
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        // The child of a fork does not have the thread.
        if self.process != std::process::id() {
            return std::mem::forget(thread);
        }
        let _ = self.stop.send(());
        // A check may itself have let go of the last handle.
        if thread.thread().id() != thread::current().id() {
            let _ = thread.join();
        }
    }
}
