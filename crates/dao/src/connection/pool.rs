//! Where connections come from: a pool that Daytank opened, or the application's.

use std::ops::DerefMut;

use daytank_model::{Error, ErrorKind, Result};
use diesel::r2d2::{self, ConnectionManager, ManageConnection, R2D2Connection};
use parking_lot::Mutex;

use super::ConnectionSettings;
use crate::dialect::Dialect;
use crate::errors::statement_failed;

/// A connection that goes back to its pool when dropped.
pub(crate) type Checkout<DB> = Box<dyn DerefMut<Target = <DB as Dialect>::Connection> + Send>;

pub(crate) enum Pool<DB: Dialect> {
    Own { url: String, pool: Mutex<r2d2::Pool<Opener<DB>>> },
    Borrowed(r2d2::Pool<ConnectionManager<DB::Connection>>),
}

pub(crate) struct Opener<DB: Dialect> {
    url: String,
    settings: ConnectionSettings,
    /// The connection that proved the URL good, which saves making another.
    first: Mutex<Option<DB::Connection>>,
}

/// Marks a connection of the application's pool that has been made ready.
struct Adopted;

impl<DB: Dialect> Pool<DB> {
    pub(crate) fn own(
        url: &str,
        settings: &ConnectionSettings,
        first: Option<DB::Connection>,
    ) -> Self {
        Self::Own { url: url.to_owned(), pool: Mutex::new(build(url, settings, first)) }
    }

    pub(crate) fn size(&self) -> u32 {
        match self {
            Self::Own { pool, .. } => pool.lock().max_size(),
            Self::Borrowed(pool) => pool.max_size(),
        }
    }

    pub(crate) fn checkout(&self, settings: &ConnectionSettings) -> Result<Checkout<DB>> {
        match self {
            Self::Own { pool, .. } => {
                let pool = pool.lock().clone();
                Ok(Box::new(take(&pool, settings)?))
            }
            Self::Borrowed(pool) => {
                let mut conn = take(pool, settings)?;
                if r2d2::PooledConnection::extensions(&conn).get::<Adopted>().is_none() {
                    DB::adopt(&mut conn, pool.max_size(), settings.statement_timeout)?;
                    r2d2::PooledConnection::extensions_mut(&mut conn).insert(Adopted);
                }
                Ok(Box::new(conn))
            }
        }
    }

    /// Starts again with new connections. When one has died or fallen silent the rest usually have
    /// too, and a silent one would hold its place in the pool for good.
    pub(crate) fn renew(&self, settings: &ConnectionSettings) {
        if let Self::Own { url, pool } = self {
            let fresh = build(url, settings, None);
            let _old = std::mem::replace(&mut *pool.lock(), fresh);
        }
    }
}

fn build<DB: Dialect>(
    url: &str,
    settings: &ConnectionSettings,
    first: Option<DB::Connection>,
) -> r2d2::Pool<Opener<DB>> {
    r2d2::Pool::builder()
        .max_size(settings.pool_size)
        .min_idle(Some(0))
        .connection_timeout(settings.connection_timeout)
        // A dead connection is found by its first statement, which is then tried on a new one.
        .test_on_check_out(false)
        .error_handler(Box::new(r2d2::NopErrorHandler))
        .build_unchecked(Opener {
            url: url.to_owned(),
            settings: settings.clone(),
            first: Mutex::new(first),
        })
}

fn take<M: ManageConnection>(
    pool: &r2d2::Pool<M>,
    settings: &ConnectionSettings,
) -> Result<r2d2::PooledConnection<M>> {
    let wait = settings.connection_timeout.min(pool.connection_timeout());
    pool.get_timeout(wait).map_err(|cause| {
        let size = pool.max_size();
        let message = if pool.state().connections == size {
            format!("the pool is exhausted: all {size} connections stayed in use for {wait:?}")
        } else {
            format!("cannot reach the database within {wait:?}")
        };
        Error::with_cause(ErrorKind::Unavailable, message, cause)
    })
}

impl<DB: Dialect> ManageConnection for Opener<DB> {
    type Connection = DB::Connection;
    type Error = Error;

    fn connect(&self) -> Result<DB::Connection> {
        let first = self.first.lock().take();
        first.map_or_else(|| DB::connect(&self.url, self.settings.connect_wait::<DB>()), Ok)
    }

    fn is_valid(&self, conn: &mut DB::Connection) -> Result<()> {
        conn.ping().map_err(statement_failed)
    }

    fn has_broken(&self, conn: &mut DB::Connection) -> bool {
        std::thread::panicking() || conn.is_broken()
    }
}

impl ConnectionSettings {
    /// The wait that a new connection is set up with: for a lock if embedded, else for the server.
    pub(super) fn connect_wait<DB: Dialect>(&self) -> std::time::Duration {
        if DB::EMBEDDED { self.statement_timeout } else { self.connection_timeout }
    }
}
