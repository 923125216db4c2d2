//! Turns the client's errors into Daytank's, without passwords or values.

use daytank_model::{Error, ErrorKind, Result};
use redis::{ConnectionInfo, FromRedisValue, RedisError, Value};

pub(crate) fn failed(server: &ConnectionInfo, error: &RedisError) -> Error {
    let (kind, what) = match error.code() {
        _ if error.is_timeout() => (ErrorKind::Timeout, "did not answer in time"),
        _ if error.is_io_error() => (ErrorKind::Unavailable, "cannot be reached"),
        _ if error.kind() == redis::ErrorKind::AuthenticationFailed => {
            (ErrorKind::Configuration, "refused the user or password")
        }
        Some("NOAUTH" | "WRONGPASS" | "NOPERM") => (ErrorKind::Configuration, "refused access"),
        Some("OOM") => (ErrorKind::Persistence, "is out of memory"),
        Some("READONLY") => (ErrorKind::Unavailable, "is a replica"),
        Some(
            "CLUSTERDOWN" | "LOADING" | "BUSY" | "MASTERDOWN" | "NOREPLICAS" | "MOVED" | "ASK"
            | "TRYAGAIN",
        ) => (ErrorKind::Unavailable, "cannot serve the set now"),
        // The parser quotes the bytes that it choked on.
        _ if error.kind() == redis::ErrorKind::Parse => return garbled(),
        _ => (ErrorKind::Persistence, "failed a command"),
    };
    let mut cause = error.to_string();
    if let Some(password) = server.redis_settings().password().filter(|text| !text.is_empty()) {
        cause = cause.replace(password, "***");
    }
    Error::with_cause(kind, format!("Redis at {} {what}", server.addr()), cause)
}

/// The client's own error would quote the reply, and with it a cached value.
pub(crate) fn decode<T: FromRedisValue>(reply: Value) -> Result<T> {
    T::from_redis_value(reply).map_err(|_| garbled())
}

pub(crate) fn garbled() -> Error {
    Error::new(ErrorKind::Persistence, "Redis sent a reply that Daytank cannot read")
}
