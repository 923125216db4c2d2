use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::connection::AnsiTransactionManager;
use diesel::r2d2::{self, ConnectionManager};

use super::ConnectionSettings;
use super::pool::Pool;
use super::session::Session;
use super::transaction::WriteGate;
use super::watchdog::Watchdog;
use crate::dialect::Dialect;
use crate::errors::statement_failed;

/// The way to one database: a pool, and the limits on waiting for it.
pub struct Link<DB: Dialect> {
    pool: Pool<DB>,
    pub(super) settings: ConnectionSettings,
    pub(super) gate: WriteGate,
    watchdog: Watchdog,
    /// Whether the pool should have been renewed, and could not be yet.
    renewal_owed: AtomicBool,
}

impl<DB: Dialect> Link<DB> {
    /// Connects once straight away, so that a wrong URL fails now and with its own message.
    pub(crate) fn open(url: &str, settings: ConnectionSettings) -> Result<Arc<Self>> {
        settings.check()?;
        let first = DB::connect(url, settings.connect_wait::<DB>())?;
        Ok(Self::new(Pool::own(url, &settings, Some(first)), settings))
    }

    pub(crate) fn on_pool(
        pool: r2d2::Pool<ConnectionManager<DB::Connection>>,
        settings: ConnectionSettings,
    ) -> Result<Arc<Self>> {
        settings.check()?;
        let link = Self::new(Pool::Borrowed(pool), settings);
        link.session()?;
        Ok(link)
    }

    /// A link for the change log, which a busy pool must not hold up. It has a connection of its
    /// own unless the pool is the application's.
    pub(crate) fn aside(&self, statement_timeout: Duration) -> Arc<Self> {
        let statement_timeout = statement_timeout.min(self.settings.statement_timeout);
        let settings = ConnectionSettings { pool_size: 1, statement_timeout, ..self.settings };
        let pool = match &self.pool {
            Pool::Own { url, .. } => Pool::own(url, &settings, None),
            Pool::Borrowed(pool) => Pool::Borrowed(pool.clone()),
        };
        Self::new(pool, settings)
    }

    fn new(pool: Pool<DB>, settings: ConnectionSettings) -> Arc<Self> {
        Arc::new(Self {
            pool,
            settings,
            gate: WriteGate::default(),
            watchdog: Watchdog::default(),
            renewal_owed: false.into(),
        })
    }

    pub(crate) fn pool_size(&self) -> u32 {
        self.pool.size()
    }

    /// Runs work that is safe to repeat: it runs again if its connection turns out to be dead.
    pub(crate) fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&mut DB::Connection) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        self.start(work).map(|(_, value)| value)
    }

    /// Takes a connection and begins a transaction on it, with one of the dialect's statements.
    pub(crate) fn begin(self: &Arc<Self>, statement: &str) -> Result<Session<DB>> {
        let begin = DB::begin_limited(statement, self.settings.statement_timeout);
        let run = move |conn: &mut DB::Connection| {
            AnsiTransactionManager::begin_transaction_sql(conn, &begin).map_err(statement_failed)
        };
        self.start(run).map(|(session, ())| session)
    }

    /// Like [`Link::read`], and keeps the connection for more.
    pub(crate) fn start<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&mut DB::Connection) -> Result<T> + Send + Sync + 'static,
    ) -> Result<(Session<DB>, T)> {
        let work = Arc::new(work);
        let mut tried = false;
        loop {
            let (mut session, work) = (self.session()?, work.clone());
            match session.run(move |conn| work(conn)) {
                Err(error) if error.kind() == ErrorKind::Unavailable && !tried => tried = true,
                outcome => return outcome.map(|value| (session, value)),
            }
        }
    }

    fn session(self: &Arc<Self>) -> Result<Session<DB>> {
        if self.renewal_owed.swap(false, Relaxed) {
            self.renew();
        }
        let conn = match self.pool {
            Pool::Own { .. } => self.pool.checkout(&self.settings)?,
            // The application's pool may test the connection, and so wait on the database.
            Pool::Borrowed(_) => {
                let link = self.clone();
                let limit = self.settings.connection_timeout.saturating_mul(2);
                self.limited(limit, move || link.pool.checkout(&link.settings))??
            }
        };
        Ok(Session::new(self.clone(), conn))
    }

    pub(super) fn limited<T: Send + 'static>(
        &self,
        limit: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        if DB::EMBEDDED { Ok(call()) } else { self.watchdog.run(limit, call) }
    }

    /// Opens new connections in place of the pool's, unless many calls are still stuck on old ones:
    /// those may be waiting for a lock, and more would only use up the server's connections.
    pub(super) fn renew(&self) {
        let allowed = self.watchdog.may_add_more(2 * self.settings.pool_size.max(10) as usize);
        self.renewal_owed.store(!allowed, Relaxed);
        if allowed {
            self.pool.renew(&self.settings);
        }
    }
}

impl ConnectionSettings {
    fn check(&self) -> Result<()> {
        const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        let sane = |wait: Duration| !wait.is_zero() && wait <= YEAR;
        let problem = if !(1..=10_000).contains(&self.pool_size) {
            "pool_size must be between 1 and 10,000"
        } else if !sane(self.connection_timeout) {
            "connection_timeout must be above zero and at most a year"
        } else if !sane(self.statement_timeout) {
            "statement_timeout must be above zero and at most a year"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Configuration, problem))
    }
}

impl<DB: Dialect> std::fmt::Debug for Link<DB> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct(DB::NAME).field("settings", &self.settings).finish_non_exhaustive()
    }
}
