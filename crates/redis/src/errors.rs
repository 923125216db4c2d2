//! Turns the client's errors into Daytank's, without passwords or values.

use daytank_model::{Error, ErrorKind, Result};
use redis::{ConnectionInfo, FromRedisValue, RedisError, Value};

/// The code of a server's refusal. Redis 6 buries that of a script's command in an `ERR`.
pub(crate) fn code(error: &RedisError) -> Option<&str> {
    let in_script = error.detail().filter(|detail| detail.contains("user_script"));
    let mut words = in_script.unwrap_or_default().split(' ').filter_map(|it| it.strip_prefix('-'));
    let buried =
        words.find(|word| word.len() > 2 && word.bytes().all(|it| it.is_ascii_uppercase()));
    buried.or(error.code())
}

pub(crate) fn failed(server: &ConnectionInfo, error: &RedisError) -> Error {
    let (kind, what) = match code(error) {
        _ if error.is_timeout() => (ErrorKind::Timeout, "did not answer in time"),
        _ if error.is_io_error() => (ErrorKind::Unavailable, "cannot be reached"),
        _ if error.kind() == redis::ErrorKind::AuthenticationFailed => {
            (ErrorKind::Configuration, "refused the user or password")
        }
        Some("NOAUTH" | "WRONGPASS" | "NOPERM") => (ErrorKind::Configuration, "refused access"),
        Some("OOM") => (ErrorKind::Persistence, "is out of memory"),
        Some("MISCONF") => (ErrorKind::Persistence, "takes no writes, since it cannot save"),
        Some("NOREPLICAS") => (ErrorKind::Unavailable, "takes no writes, since it lacks replicas"),
        Some("READONLY") => (ErrorKind::Unavailable, "is a replica"),
        Some("CLUSTERDOWN" | "LOADING" | "BUSY" | "MASTERDOWN" | "MOVED" | "ASK" | "TRYAGAIN") => {
            (ErrorKind::Unavailable, "cannot serve the set now")
        }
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
