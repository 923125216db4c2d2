//! The application's pool, whatever its kind.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::r2d2::{ManageConnection, Pool, PooledConnection};

use super::checkout::{Checkout, Held};
use crate::dialect::Dialect;

/// A pool of the application's.
pub(crate) trait Lender<DB: Dialect>: Send + Sync {
    fn size(&self) -> u32;

    /// Whether a connection can be had without waiting for the application to give one back.
    fn has_spare(&self) -> bool;

    fn lend(&self, wait: Duration) -> Result<Loan<DB>>;

    /// Whether it can make connections that do not count against it.
    fn can_give(&self) -> bool {
        false
    }

    /// A connection to keep. It is no longer the pool's, if the pool [can give](Lender::can_give).
    fn give(&self, wait: Duration) -> Result<Loan<DB>> {
        self.lend(wait)
    }
}

pub(crate) struct Loan<DB: Dialect> {
    pub(crate) conn: Checkout<DB>,
    pub(crate) marks: Arc<Marks>,
}

/// What has been found out about one connection.
#[derive(Default)]
pub(crate) struct Marks {
    pub(super) is_adopted: AtomicBool,
    /// After how many refused writes it was last found writable.
    pub(super) writable_after: AtomicU64,
}

/// Finds the Diesel connection in whatever a pool holds.
pub(crate) type Reach<M> = fn(&mut <M as ManageConnection>::Connection) -> &mut dyn Any;

/// An r2d2 pool whose connections lead to a `C`.
pub(crate) struct R2d2<M: ManageConnection, C, DB: Dialect> {
    pool: Pool<M>,
    reach: Reach<M>,
    convert: fn(Box<dyn Held<C>>) -> Checkout<DB>,
}

struct Reached<M: ManageConnection>(PooledConnection<M>, Reach<M>);

impl<M: ManageConnection, C, DB: Dialect> R2d2<M, C, DB> {
    pub(crate) fn new(
        pool: Pool<M>,
        reach: Reach<M>,
        convert: fn(Box<dyn Held<C>>) -> Checkout<DB>,
    ) -> Self {
        Self { pool, reach, convert }
    }
}

impl<M: ManageConnection, C: 'static, DB: Dialect> Lender<DB> for R2d2<M, C, DB> {
    fn size(&self) -> u32 {
        self.pool.max_size()
    }

    fn has_spare(&self) -> bool {
        let state = self.pool.state();
        state.idle_connections > 0 || state.connections < self.size()
    }

    fn lend(&self, wait: Duration) -> Result<Loan<DB>> {
        let mut conn = take(&self.pool, wait)?;
        if !(self.reach)(&mut conn).is::<C>() {
            let message = format!("one of the pool's connections does not lead to {}", DB::NAME);
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        let extensions = PooledConnection::extensions_mut(&mut conn);
        let marks = extensions.get::<Arc<Marks>>().cloned().unwrap_or_default();
        extensions.insert(marks.clone());
        Ok(Loan { conn: (self.convert)(Box::new(Reached(conn, self.reach))), marks })
    }
}

impl<M: ManageConnection, C: 'static> Held<C> for Reached<M> {
    fn get(&mut self) -> &mut C {
        (self.1)(&mut self.0).downcast_mut().expect("its type was checked when it was lent")
    }
}

pub(crate) fn take<M: ManageConnection>(
    pool: &Pool<M>,
    wait: Duration,
) -> Result<PooledConnection<M>> {
    let (wait, size) = (wait.min(pool.connection_timeout()), pool.max_size());
    pool.get_timeout(wait).map_err(|cause| {
        let message = shortage((pool.state().connections == size).then_some(size), wait);
        Error::with_cause(ErrorKind::Unavailable, message, cause)
    })
}

/// Why no connection could be had. `in_use` is the size of the pool, if it is full.
pub(crate) fn shortage(in_use: Option<u32>, wait: Duration) -> String {
    match in_use {
        Some(size) => {
            format!("the pool is exhausted: all {size} connections stayed in use for {wait:?}")
        }
        None => format!("cannot reach the database within {wait:?}"),
    }
}
