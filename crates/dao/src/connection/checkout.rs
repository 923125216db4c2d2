//! A connection that is out of its pool.

use diesel::connection::{AnsiTransactionManager, TransactionManager};
use diesel::r2d2::{ManageConnection, PooledConnection};

use crate::dialect::Dialect;

/// Something that leads to a connection, and gives it back when dropped.
pub trait Held<C>: Send {
    fn get(&mut self) -> &mut C;
}

pub(crate) type Checkout<DB> = Box<dyn Held<<DB as Dialect>::Connection>>;

/// A connection that belongs to no pool, or gives itself back.
#[cfg(feature = "diesel-async")]
pub(crate) struct Owned<C>(pub(crate) C);

/// What a connection is taken for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Read,
    /// A read that is soon over.
    Lookup,
    Write,
}

#[cfg(feature = "diesel-async")]
impl<C: Send> Held<C> for Owned<C> {
    fn get(&mut self) -> &mut C {
        &mut self.0
    }
}

impl<M: ManageConnection> Held<M::Connection> for PooledConnection<M> {
    fn get(&mut self) -> &mut M::Connection {
        self
    }
}

/// Has the pool close a connection when it comes back.
pub(super) fn condemn<DB: Dialect>(conn: &mut Checkout<DB>) {
    AnsiTransactionManager::transaction_manager_status_mut(conn.get()).set_in_error();
}
