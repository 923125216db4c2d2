//! The connection that every statement runs on: libpq's, or one that may also be diesel-async's.

#[cfg(feature = "diesel-async")]
pub(crate) type Conn = super::asynchronous::BlockingPg;
#[cfg(not(feature = "diesel-async"))]
pub(crate) type Conn = diesel::PgConnection;
