//! The threads that preload tables.

use std::collections::VecDeque;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::process::Process;

type Job = Box<dyn FnOnce() + Send>;

/// A rayon pool of the cache's own, started on first use. On the global pool, a caller who waits
/// inside `par_iter` could starve the very preload that it waits for.
pub(crate) struct Workers {
    threads: usize,
    process: Process,
    pool: Mutex<Option<ThreadPool>>,
    /// Rayon runs a worker's own jobs first, which would let one table keep every thread. One queue
    /// makes tables take turns.
    queue: Arc<Mutex<VecDeque<Job>>>,
}

impl Workers {
    pub(crate) fn new(threads: usize) -> Self {
        Self {
            threads: threads.max(1),
            process: Process::current(),
            pool: Mutex::new(None),
            queue: Arc::default(),
        }
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads
    }

    pub(crate) fn spawn(&self, job: impl FnOnce() + Send + 'static) -> Result<()> {
        #[cfg(all(test, feature = "shuttle"))]
        if super::sync::IS_MODEL_CHECK {
            shuttle::thread::spawn(job);
            return Ok(());
        }
        let mut pool = self.pool.lock();
        let pool = match &mut *pool {
            Some(pool) => pool,
            unstarted => unstarted.insert(self.start()?),
        };
        self.queue.lock().push_back(Box::new(job));
        let queue = self.queue.clone();
        pool.spawn(move || {
            let job = queue.lock().pop_front();
            job.into_iter().for_each(|job| job());
        });
        Ok(())
    }

    fn start(&self) -> Result<ThreadPool> {
        ThreadPoolBuilder::new()
            .num_threads(self.threads)
            .thread_name(|number| format!("daytank-load-{number}"))
            .panic_handler(|_| log::error!("a background job panicked"))
            .build()
            .map_err(|cause| {
                Error::with_cause(ErrorKind::Unavailable, "cannot start the preload threads", cause)
            })
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        // Ending the pool takes locks that a thread of the parent may have held.
        if self.process.has_forked() {
            std::mem::forget(self.pool.get_mut().take());
        }
    }
}
