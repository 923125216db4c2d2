//! The limits that both sides know.

use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};

pub(crate) const REQUEST_BYTES: usize = 16 << 20;
pub(crate) const REPLY_BYTES: u64 = 1 << 30;
/// The most writes in a batch, keys in a read, and rows in a page of JSON.
pub(crate) const BATCH: usize = 10_000;
/// The most tables that one request may name.
pub(crate) const TABLES: usize = 1024;
/// The most changed keys that ride on one reply, and their size together.
pub(crate) const NEWS_KEYS: usize = 500;
pub(crate) const NEWS_BYTES: usize = 64 << 10;
/// The longest that a server holds a long poll.
pub(crate) const LONG_POLL: Duration = Duration::from_secs(10);
/// How long a receipt is kept. A client stops sending a write again long before.
pub(crate) const RECEIPT_LIFE: Duration = Duration::from_secs(3600);
/// The longest timeout on either side.
const TIMEOUT: Duration = Duration::from_secs(600);

pub(crate) fn check_batch(writes: usize) -> Result<()> {
    let message = || format!("a batch may hold {BATCH} writes, and this one has {writes}");
    if writes <= BATCH { Ok(()) } else { Err(Error::new(ErrorKind::InvalidArgument, message())) }
}

pub(crate) fn check_timeout(timeout: Duration) -> Result<()> {
    if (Duration::from_millis(1)..=TIMEOUT).contains(&timeout) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Configuration,
        "timeout must be between a millisecond and ten minutes",
    ))
}

/// A token goes into a header as it is.
pub(crate) fn check_token(token: &str) -> Result<()> {
    if (1..=1024).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(());
    }
    let message = "a token must be 1 to 1,024 visible ASCII characters, with no space or line end";
    Err(Error::new(ErrorKind::Configuration, message))
}

pub(crate) fn oversized() -> Error {
    Error::new(
        ErrorKind::InvalidArgument,
        format!("a request may take {} MiB at most", REQUEST_BYTES >> 20),
    )
}
