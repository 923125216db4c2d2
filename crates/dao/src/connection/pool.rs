//! Where connections come from: a pool that Daytank opened, or the application's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::r2d2::{self, ManageConnection, R2D2Connection};
use parking_lot::Mutex;
use scheduled_thread_pool::{OnPoolDropBehavior, ScheduledThreadPool};

use super::borrowed::Borrowed;
use super::checkout::{Checkout, Purpose};
use super::driver::Driver;
use super::lender::take;
use super::settings::ConnectionSettings;
use super::watchdog::Watchdog;
use crate::errors::statement_failed;

/// Connections, and the limits on waiting for them.
pub(super) struct Pool<DB: Driver> {
    source: Source<DB>,
    settings: ConnectionSettings,
    watchdog: Watchdog,
    /// Whether the pool should have been renewed, and could not be yet.
    renewal_owed: AtomicBool,
    /// How many writes have found their connection read-only.
    refusals: AtomicU64,
    /// The process that opened it. A child of `fork` has its sockets, and none of its threads.
    process: u32,
}

enum Source<DB: Driver> {
    Own { url: String, pool: Mutex<r2d2::Pool<Opener<DB>>> },
    Borrowed(Borrowed<DB>),
}

struct Opener<DB: Driver> {
    url: String,
    settings: ConnectionSettings,
    /// The connection that proved the URL good, which saves making another.
    first: Mutex<Option<DB::Connection>>,
}

impl<DB: Driver> Pool<DB> {
    pub(super) fn own(
        url: &str,
        settings: ConnectionSettings,
        first: Option<DB::Connection>,
    ) -> Arc<Self> {
        let pool = Mutex::new(build(url, &settings, first));
        Self::new(Source::Own { url: url.to_owned(), pool }, settings)
    }

    pub(super) fn borrowed(pool: Borrowed<DB>, settings: ConnectionSettings) -> Arc<Self> {
        Self::new(Source::Borrowed(pool), settings)
    }

    /// One connection more to the same database.
    pub(super) fn aside(&self, statement_timeout: Duration) -> Arc<Self> {
        let statement_timeout = statement_timeout.min(self.settings.statement_timeout);
        let settings = ConnectionSettings { pool_size: 1, statement_timeout, ..self.settings };
        match &self.source {
            Source::Own { url, .. } => Self::own(url, settings, None),
            Source::Borrowed(pool) => Self::borrowed(pool.aside(), settings),
        }
    }

    fn new(source: Source<DB>, settings: ConnectionSettings) -> Arc<Self> {
        Arc::new(Self {
            source,
            settings,
            watchdog: Watchdog::default(),
            renewal_owed: false.into(),
            refusals: 0.into(),
            process: std::process::id(),
        })
    }

    pub(super) fn settings(&self) -> &ConnectionSettings {
        &self.settings
    }

    pub(super) fn is_own(&self) -> bool {
        matches!(self.source, Source::Own { .. })
    }

    pub(super) fn size(&self) -> u32 {
        match &self.source {
            Source::Own { .. } => self.settings.pool_size,
            Source::Borrowed(pool) => pool.size(),
        }
    }

    /// Whether a connection can be had without waiting for the application to give one back.
    pub(super) fn has_spare(&self) -> bool {
        let Source::Borrowed(pool) = &self.source else { return true };
        pool.has_spare()
    }

    pub(super) fn check_process(&self) -> Result<()> {
        if self.process == std::process::id() {
            return Ok(());
        }
        let message = "this Daytank was opened before a fork: open another in the child process";
        Err(Error::new(ErrorKind::Configuration, message))
    }

    pub(super) fn checkout(&self, purpose: Purpose) -> Result<Checkout<DB>> {
        self.check_process()?;
        if self.renewal_owed.swap(false, Relaxed) {
            self.renew();
        }
        match &self.source {
            Source::Own { pool, .. } => {
                let pool = pool.lock().clone();
                Ok(Box::new(take(&pool, self.settings.connection_timeout)?))
            }
            // The application's pool may test the connection, and so wait on the database.
            Source::Borrowed(pool) => {
                let (pool, settings) = (pool.clone(), self.settings.clone());
                let limit = self.settings.connection_timeout.saturating_mul(2);
                let refusals = self.refusals.load(Relaxed);
                self.limited(limit, move || pool.checkout(purpose, &settings, refusals))?
            }
        }
    }

    pub(super) fn limited<T: Send + 'static>(
        &self,
        limit: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        self.check_process()?;
        if DB::EMBEDDED { Ok(call()) } else { self.watchdog.run(limit, call) }
    }

    /// Notes that a connection was read-only. The others may be too, and stay so after a failover.
    pub(super) fn note_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
        self.renew();
    }

    /// Starts again with new connections. When one has died or fallen silent the rest usually have
    /// too, and a silent one would hold its place in the pool for good.
    ///
    /// That is put off while many calls are still stuck on old ones: those may be waiting for a
    /// lock, and more would only use up the server's connections.
    pub(super) fn renew(&self) {
        if self.check_process().is_err() {
            return;
        }
        let (url, pool) = match &self.source {
            Source::Own { url, pool } => (url, pool),
            Source::Borrowed(pool) => return pool.renew(),
        };
        let allowed = self.watchdog.may_add_more(2 * self.settings.pool_size.max(10) as usize);
        self.renewal_owed.store(!allowed, Relaxed);
        if allowed {
            let fresh = build(url, &self.settings, None);
            let _old = std::mem::replace(&mut *pool.lock(), fresh);
        }
    }
}

/// Closing a connection in a child of `fork` would close it for the parent too.
impl<DB: Driver> Drop for Pool<DB> {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            match &mut self.source {
                Source::Own { pool, .. } => std::mem::forget(pool.get_mut().clone()),
                Source::Borrowed(pool) => std::mem::forget(pool.clone()),
            }
            std::mem::forget(std::mem::take(&mut self.watchdog));
        }
    }
}

/// The wait that a new connection is set up with: for a lock if embedded, else for the server.
pub(super) fn connect_wait<DB: Driver>(settings: &ConnectionSettings) -> Duration {
    if DB::EMBEDDED { settings.statement_timeout } else { settings.connection_timeout }
}

fn build<DB: Driver>(
    url: &str,
    settings: &ConnectionSettings,
    first: Option<DB::Connection>,
) -> r2d2::Pool<Opener<DB>> {
    // r2d2's own threads would outlive the pool, waiting for its next round of housekeeping.
    let threads = ScheduledThreadPool::builder()
        .num_threads(settings.pool_size.min(3) as usize)
        .thread_name_pattern("daytank-pool-{}")
        .on_drop_behavior(OnPoolDropBehavior::DiscardPendingScheduled)
        .build();
    r2d2::Pool::builder()
        .max_size(settings.pool_size)
        .min_idle(Some(0))
        .connection_timeout(settings.connection_timeout)
        .thread_pool(Arc::new(threads))
        // A dead connection is found by its first statement, which is then tried on a new one.
        .test_on_check_out(false)
        .error_handler(Box::new(r2d2::NopErrorHandler))
        .build_unchecked(Opener {
            url: url.to_owned(),
            settings: settings.clone(),
            first: Mutex::new(first),
        })
}

impl<DB: Driver> ManageConnection for Opener<DB> {
    type Connection = DB::Connection;
    type Error = Error;

    fn connect(&self) -> Result<DB::Connection> {
        let first = self.first.lock().take();
        first.map_or_else(|| DB::connect(&self.url, connect_wait::<DB>(&self.settings)), Ok)
    }

    fn is_valid(&self, conn: &mut DB::Connection) -> Result<()> {
        conn.ping().map_err(statement_failed)
    }

    fn has_broken(&self, conn: &mut DB::Connection) -> bool {
        std::thread::panicking() || conn.is_broken()
    }
}
