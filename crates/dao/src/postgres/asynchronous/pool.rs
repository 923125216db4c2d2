//! Borrowing from deadpool and bb8.

use std::error::Error as StdError;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use diesel::pg::Pg;
use tokio::runtime::Handle;

use super::blocking::BlockingPg;
use super::waiting::{Pooled, Waiting, wait};
use crate::connection::{Lender, Loan, Owned, shortage};

type Taken = Result<Box<dyn Pooled>, Box<dyn StdError + Send + Sync>>;

/// A pool of `AsyncPgConnection`s: deadpool's or bb8's, with the feature of that name. No other
/// type can implement this.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no pool that Daytank can work on",
    note = "turn on daytank's `deadpool` or `bb8` feature, and pass a `Pool<AsyncPgConnection>` by value"
)]
pub trait AsyncPool: Sealed + Clone + Send + Sync + 'static {
    /// How many connections it may have, and how many are in use.
    #[doc(hidden)]
    fn usage(&self) -> (u32, u32);

    /// A connection, which is no longer the pool's if `for_good`.
    #[doc(hidden)]
    fn connection(self, for_good: bool) -> impl Future<Output = Taken> + Send;
}

pub trait Sealed {}

struct OnRuntime<P> {
    pool: P,
    runtime: Handle,
}

pub(crate) fn lender(pool: impl AsyncPool) -> Result<Arc<dyn Lender<Pg>>> {
    let runtime = Handle::try_current().map_err(|_| {
        let message = "an async pool needs its tokio runtime: open the cache inside Async::open";
        Error::new(ErrorKind::Configuration, message)
    })?;
    Ok(Arc::new(OnRuntime { pool, runtime }))
}

impl<P: AsyncPool> OnRuntime<P> {
    fn take(&self, limit: Duration, for_good: bool) -> Result<Loan<Pg>> {
        let (pool, runtime) = (self.pool.clone(), self.runtime.clone());
        let task = async move { tokio::time::timeout(limit, pool.connection(for_good)).await };
        let lack = || shortage((!self.has_spare()).then(|| self.size()), limit);
        match wait(runtime.spawn(task)) {
            Ok(Ok(Ok(conn))) => {
                let conn = Box::new(Owned(BlockingPg::new(Waiting::new(conn, runtime))));
                Ok(Loan { conn, marks: Arc::default() })
            }
            Ok(Ok(Err(cause))) => {
                let message = "the pool gave no connection";
                Err(Error::with_cause(ErrorKind::Unavailable, message, cause))
            }
            Ok(Err(_)) => Err(Error::new(ErrorKind::Unavailable, lack())),
            Err(cause) => {
                let message = "the pool's tokio runtime has stopped, or has no timers";
                Err(Error::with_cause(ErrorKind::Unavailable, message, cause))
            }
        }
    }
}

impl<P: AsyncPool> Lender<Pg> for OnRuntime<P> {
    fn size(&self) -> u32 {
        self.pool.usage().0.max(1)
    }

    fn has_spare(&self) -> bool {
        let (size, in_use) = self.pool.usage();
        in_use < size
    }

    fn lend(&self, limit: Duration) -> Result<Loan<Pg>> {
        self.take(limit, false)
    }

    fn can_give(&self) -> bool {
        true
    }

    fn give(&self, limit: Duration) -> Result<Loan<Pg>> {
        self.take(limit, true)
    }
}

#[cfg(feature = "deadpool")]
mod deadpool {
    use diesel_async::AsyncPgConnection;
    use diesel_async::pooled_connection::deadpool::{Object, Pool};

    use super::{AsyncPool, Pooled, Sealed, Taken};

    impl Sealed for Pool<AsyncPgConnection> {}

    impl AsyncPool for Pool<AsyncPgConnection> {
        fn usage(&self) -> (u32, u32) {
            let status = self.status();
            let count = |number: usize| number.try_into().unwrap_or(u32::MAX);
            (count(status.max_size), count(status.size.saturating_sub(status.available)))
        }

        async fn connection(self, for_good: bool) -> Taken {
            let conn = self.get().await?;
            Ok(if for_good { Box::new(Object::take(conn)) } else { Box::new(conn) })
        }
    }

    impl Pooled for Object<AsyncPgConnection> {
        fn get(&mut self) -> &mut AsyncPgConnection {
            self
        }

        /// The pool would leave it open, with its locks, until it is next asked for.
        fn close(self: Box<Self>) {
            drop(Self::take(*self));
        }
    }
}

#[cfg(feature = "bb8")]
mod bb8 {
    use diesel_async::AsyncPgConnection;
    use diesel_async::pooled_connection::bb8::{Pool, PooledConnection};

    use super::{AsyncPool, Pooled, Sealed, Taken};

    impl Sealed for Pool<AsyncPgConnection> {}

    impl AsyncPool for Pool<AsyncPgConnection> {
        fn usage(&self) -> (u32, u32) {
            let state = self.state();
            (self.config().max_size, state.connections.saturating_sub(state.idle_connections))
        }

        async fn connection(self, for_good: bool) -> Taken {
            if for_good {
                return Ok(Box::new(self.dedicated_connection().await?));
            }
            Ok(Box::new(self.get_owned().await?))
        }
    }

    impl Pooled for PooledConnection<'static, AsyncPgConnection> {
        fn get(&mut self) -> &mut AsyncPgConnection {
            self
        }
    }
}
