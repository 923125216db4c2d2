use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::connection::{AnsiTransactionManager, TransactionManager};
use diesel::r2d2::R2D2Connection;

use super::borrowed::Borrowed;
use super::checkout::Purpose;
use super::driver::{Baseline, Driver};
use super::erased::{Erased, erase, recover};
use super::gate::{Turn, WriteGate};
use super::lender::Lender;
use super::pool::{Pool, connect_wait};
use super::session::Session;
use super::settings::ConnectionSettings;
use crate::dialect::Dialect;
use crate::errors::statement_failed;
use crate::sql::is_in_transaction;

type Work<DB> = Arc<dyn Fn(&mut <DB as Dialect>::Connection) -> Result<Erased> + Send + Sync>;

/// The way to one database.
pub struct Link<DB: Driver> {
    pool: Arc<Pool<DB>>,
    /// `None` if nobody else uses the connections.
    baseline: Option<Baseline>,
    gate: WriteGate,
    /// Whether the connections are inside Diesel's test transaction, which never commits.
    is_test: bool,
}

impl<DB: Driver> Link<DB> {
    /// Connects once straight away, so that a wrong URL fails now and with its own message.
    pub(crate) fn open(url: &str, settings: ConnectionSettings) -> Result<Arc<Self>> {
        settings.check()?;
        let first = DB::connect(url, connect_wait::<DB>(&settings))?;
        let (pool, url) = (Pool::own(url, settings, Some(first)), url.to_owned());
        Self::learning(pool, move |conn| DB::baseline_behind_pooler(conn, &url))
    }

    pub(crate) fn on_pool(
        pool: Arc<dyn Lender<DB>>,
        settings: ConnectionSettings,
    ) -> Result<Arc<Self>> {
        settings.check()?;
        let pool = Pool::borrowed(Borrowed::new(pool, &settings), settings);
        // No other open transaction leaves a connection fit for its pool.
        let is_test = Session::open(&pool, None, Purpose::Read)?
            .run(|conn| Ok(is_in_transaction::<DB>(conn) && !conn.is_broken()))?;
        if is_test {
            return Ok(Arc::new(Self {
                pool,
                baseline: None,
                gate: WriteGate::default(),
                is_test,
            }));
        }
        Self::learning(pool, |conn| {
            DB::check_baseline(conn)?;
            DB::baseline(conn).map(Some)
        })
    }

    fn learning(
        pool: Arc<Pool<DB>>,
        baseline: impl Fn(&mut DB::Connection) -> Result<Option<Baseline>> + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        let link = Self { pool, baseline: None, gate: WriteGate::default(), is_test: false };
        Ok(Arc::new(Self { baseline: link.read(baseline)?, ..link }))
    }

    /// A link for the change log, which a busy pool must not hold up. It has a connection of its own.
    pub(crate) fn aside(&self, statement_timeout: Duration) -> Arc<Self> {
        let (is_test, baseline) = (self.is_test, self.baseline.clone());
        let pool = if is_test { self.pool.clone() } else { self.pool.aside(statement_timeout) };
        Arc::new(Self { pool, baseline, gate: WriteGate::default(), is_test })
    }

    pub(crate) fn is_test(&self) -> bool {
        self.is_test
    }

    pub(crate) fn pool_size(&self) -> u32 {
        self.pool.size()
    }

    /// Whether another connection can be had without waiting for the application to give one back.
    pub(crate) fn has_spare(&self) -> bool {
        !self.is_test && self.pool.has_spare()
    }

    /// Runs work that changes nothing. It runs again if its connection turns out to be dead.
    pub(crate) fn read<T: Send + 'static>(
        &self,
        work: impl Fn(&mut DB::Connection) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        recover(self.repeatable(Purpose::Read, Arc::new(move |conn| erase(work(conn)))))
    }

    /// The same for a read that is soon over, and that a full pool of the application's should not
    /// hold up.
    pub(crate) fn look_up<T: Send + 'static>(
        &self,
        work: impl Fn(&mut DB::Connection) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        recover(self.repeatable(Purpose::Lookup, Arc::new(move |conn| erase(work(conn)))))
    }

    /// The same for work that writes, and is safe to repeat.
    pub(crate) fn write<T: Send + 'static>(
        &self,
        work: impl Fn(&mut DB::Connection) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        recover(self.repeatable(Purpose::Write, Arc::new(move |conn| erase(work(conn)))))
    }

    /// Takes a connection and begins a transaction on it.
    pub(crate) fn begin(&self, will_write: bool) -> Result<Session<DB>> {
        self.begin_with(if will_write { DB::BEGIN_WRITE } else { DB::BEGIN_READ }, will_write)
    }

    /// The same for a transaction whose reads all show the moment of the first.
    pub(crate) fn begin_frozen(&self) -> Result<Session<DB>> {
        self.begin_with(DB::BEGIN_FROZEN, false)
    }

    /// Whether two links that were set aside from this one can be in use at once.
    pub(crate) fn has_room_for_two(&self) -> bool {
        self.pool.is_own() || self.pool.size() > 1
    }

    fn begin_with(&self, start: &str, will_write: bool) -> Result<Session<DB>> {
        let purpose = if will_write { Purpose::Write } else { Purpose::Read };
        retried(|| {
            let (mut session, script) = (self.session(purpose)?, self.script_of(start));
            session.run(move |conn| begin::<DB>(conn, &script))?;
            Ok(session)
        })
    }

    /// Waits for the turn to write, where the database takes one writer at a time.
    pub(super) fn turn(&self, limit: Option<Duration>) -> Result<Option<Turn>> {
        self.pool.check_process()?;
        let limit = limit.unwrap_or(self.pool.settings().statement_timeout);
        DB::EMBEDDED.then(|| self.gate.wait(limit)).transpose()
    }

    pub(crate) fn owns_pool(&self) -> bool {
        self.pool.is_own()
    }

    fn repeatable(&self, purpose: Purpose, work: Work<DB>) -> Result<Erased> {
        let will_write = purpose == Purpose::Write;
        retried(|| {
            let (mut session, work) = (self.session(purpose)?, work.clone());
            if session.may_prepare() && !self.is_test {
                return Ok(session.run(move |conn| work(conn))?);
            }
            // The baseline holds only inside a transaction. In a test, a failure must not end the test's.
            let script = self.begin_script(will_write);
            Ok(session.run(move |conn| {
                begin::<DB>(conn, &script)?;
                let outcome = work(conn);
                let end = if will_write && outcome.is_ok() { DB::commit } else { DB::rollback };
                let ended = end(conn).map_err(statement_failed);
                outcome.and_then(|value| ended.map(|()| value))
            })?)
        })
    }

    fn begin_script(&self, will_write: bool) -> String {
        self.script_of(if will_write { DB::BEGIN_WRITE } else { DB::BEGIN_READ })
    }

    fn script_of(&self, begin: &str) -> String {
        let baseline = match &self.baseline {
            Some(Baseline::Transaction(script)) => Some(&**script),
            _ => None,
        };
        DB::begin_script(begin, baseline, self.pool.settings().statement_timeout)
    }

    fn session(&self, purpose: Purpose) -> Result<Session<DB>, Failure> {
        let baseline = self.baseline.as_ref();
        let mut session = Session::open(&self.pool, baseline, purpose).map_err(Failure::Final)?;
        // A manager of the application's own may take back a connection in any state.
        if baseline.is_some() && !self.pool.is_own() && session.is_in_transaction() {
            session.close();
            let message = "a connection was left in a transaction";
            return Err(Error::new(ErrorKind::Unavailable, message).into());
        }
        if let Some(Baseline::Session(script)) = baseline {
            session.enter(script)?;
        }
        Ok(session)
    }
}

enum Failure {
    /// No connection could be had, so another try would only wait as long again.
    Final(Error),
    OnConnection(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::OnConnection(error)
    }
}

fn retried<T>(attempt: impl Fn() -> Result<T, Failure>) -> Result<T> {
    let outcome = match attempt() {
        Err(Failure::OnConnection(error)) if error.kind() == ErrorKind::Unavailable => attempt(),
        outcome => outcome,
    };
    outcome.map_err(|(Failure::Final(error) | Failure::OnConnection(error))| error)
}

/// A script that fails midway leaves its transaction open, so that connection is given up.
/// Inside a test transaction, a savepoint does.
fn begin<DB: Driver>(conn: &mut DB::Connection, script: &str) -> Result<()> {
    if is_in_transaction::<DB>(conn) {
        return AnsiTransactionManager::begin_transaction(conn).map_err(statement_failed);
    }
    AnsiTransactionManager::begin_transaction_sql(conn, script).map_err(|cause| {
        let is_refused = matches!(cause, diesel::result::Error::DatabaseError(..)) && !DB::EMBEDDED;
        match statement_failed(cause) {
            error if is_refused && error.kind() == ErrorKind::Persistence => {
                Error::with_cause(ErrorKind::Unavailable, "cannot begin a transaction", error)
            }
            error => error,
        }
    })
}

impl<DB: Driver> fmt::Debug for Link<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(DB::NAME).field("settings", self.pool.settings()).finish_non_exhaustive()
    }
}
