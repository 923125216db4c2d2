//! Caches for tasks on a tokio runtime.

mod database;
mod objects;
mod tables;
mod views;

use std::fmt;
use std::panic::resume_unwind;
use std::sync::Arc;

use daytank_model::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// Enough to keep a pool of connections busy, and an eighth of what tokio allows by default.
const DEFAULT_MAX_THREADS: usize = 64;

/// A [`Daytank`](crate::Daytank), a cache or any other blocking handle, for use in tokio's tasks.
/// Clones are the same handle.
///
/// Hits return inline. Everything else runs on tokio's blocking threads, and so does the drop of the
/// last clone.
///
/// ```
/// use daytank::{Async, Daytank};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> daytank::Result<()> {
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("app.db");
/// let cache = Async::open(|| Daytank::sqlite(path)).await?;
/// let totals = cache.build(|cache| cache.objects::<u64>("totals").build()).await?;
/// let compute = async || daytank::Result::Ok(16);
/// assert_eq!(totals.get_or_insert_with("2026-Q4", compute).await?, 16);
/// totals.run(|totals| totals.flush()).await?;
/// # Ok(())
/// # }
/// ```
///
/// # Cancellation
/// A call whose future is dropped either never starts or runs to its end. So a cancelled write takes
/// effect whole or not at all, perhaps a little later, and the caches follow it as usual.
pub struct Async<H: Send + Sync + 'static> {
    handle: Arc<Owned<H>>,
    threads: Threads,
}

/// Keeps a handle's drop, which may flush or take a snapshot, off the runtime's threads.
struct Owned<H: Send + 'static>(Option<H>);

/// A share of tokio's blocking threads. Calls beyond it wait in line, and take no thread.
#[derive(Clone)]
struct Threads(Arc<Semaphore>);

impl<H: Send + Sync + 'static> Async<H> {
    /// Makes a handle on a blocking thread: `Async::open(|| Daytank::open(url))`.
    pub async fn open(open: impl FnOnce() -> Result<H> + Send + 'static) -> Result<Self> {
        Threads::new(1).run(|| open().map(Self::new)).await
    }

    /// Wraps a handle that exists already.
    pub fn new(handle: H) -> Self {
        Self::on(Threads::new(DEFAULT_MAX_THREADS), handle)
    }

    /// Gives this handle, and those built from it later, a limit of their own on the blocking threads
    /// that they take together. The default is 64, and the least is 1.
    #[must_use]
    pub fn with_max_threads(self, threads: usize) -> Self {
        Self { threads: Threads::new(threads), ..self }
    }

    /// Makes a cache from this handle on a blocking thread. The two share their limit on threads.
    pub async fn build<C: Send + Sync + 'static>(
        &self,
        build: impl FnOnce(&H) -> Result<C> + Send + 'static,
    ) -> Result<Async<C>> {
        // It is wrapped over there, since a cancelled caller may drop it over here.
        let threads = self.threads.clone();
        self.run(|handle| Ok(Async::on(threads, build(handle)?))).await
    }

    /// Makes any calls on a blocking thread: `table.run(move |table| table.save_many(&rows))`.
    /// A panic in `work` goes on in the caller.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&H) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        self.threads.run(move || work(this.blocking())).await
    }

    /// The handle itself, for code on a blocking thread and for calls that do no I/O, such as `stats`.
    pub fn blocking(&self) -> &H {
        self.handle.0.as_ref().expect("only the last owner takes the handle out")
    }

    /// Drops this clone. If it is the last, this waits for the flush or snapshot that follows.
    pub async fn release(self) -> Result<()> {
        let Some(mut owned) = Arc::into_inner(self.handle) else { return Ok(()) };
        let release = move || {
            owned.release();
            Ok(())
        };
        self.threads.run(release).await
    }

    fn on(threads: Threads, handle: H) -> Self {
        Self { handle: Arc::new(Owned(Some(handle))), threads }
    }
}

impl Threads {
    fn new(count: usize) -> Self {
        Self(Arc::new(Semaphore::new(count.clamp(1, Semaphore::MAX_PERMITS))))
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::new(ErrorKind::Configuration, "an async call needs a tokio runtime around it")
        })?;
        let turn = self.0.clone().acquire_owned().await;
        let task = runtime.spawn_blocking(move || {
            // The thread keeps the turn, so that the work of cancelled callers counts too.
            let _turn = turn;
            work()
        });
        task.await.unwrap_or_else(|error| match error.try_into_panic() {
            Ok(panic) => resume_unwind(panic),
            Err(_) => Err(Error::new(ErrorKind::Cancelled, "the tokio runtime is shutting down")),
        })
    }
}

impl<H: Send + 'static> Owned<H> {
    fn release(&mut self) {
        self.0 = None;
    }
}

impl<H: Send + 'static> Drop for Owned<H> {
    fn drop(&mut self) {
        // A runtime that shuts down drops the jobs that it has not started, which is all this needs.
        if let (Some(handle), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn_blocking(|| drop(handle));
        }
    }
}

impl<H: Send + Sync + 'static> Clone for Async<H> {
    fn clone(&self) -> Self {
        Self { handle: self.handle.clone(), threads: self.threads.clone() }
    }
}

impl<H: fmt::Debug + Send + Sync + 'static> fmt::Debug for Async<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Async").field(self.blocking()).finish()
    }
}
