//! The connection that every statement runs on: libpq's, or one that may also be diesel-async's.

#[cfg(feature = "diesel-async")]
pub(crate) type Conn = super::asynchronous::BlockingPg;
#[cfg(not(feature = "diesel-async"))]
pub(crate) type Conn = diesel::PgConnection;

/// libpq's connection, unless this one is diesel-async's.
#[cfg(feature = "postgres")]
pub(super) fn with_libpq(conn: &mut Conn) -> Option<&mut diesel::PgConnection> {
    #[cfg(feature = "diesel-async")]
    return conn.libpq().ok();
    #[cfg(not(feature = "diesel-async"))]
    Some(conn)
}
