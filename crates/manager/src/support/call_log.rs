//! Logs public calls: entry and exit at debug level, failures at error level.

use std::fmt;
use std::time::Instant;

use daytank_model::{ErrorKind, Result};
use log::Level;

/// Runs one public call of the cache named `cache`. `arguments` and `outcome` run only when debug
/// logging is on, and must describe keys and sizes, never values.
#[inline(always)]
pub(crate) fn logged<T>(
    cache: &str,
    call: &'static str,
    arguments: impl FnOnce() -> String,
    outcome: impl FnOnce(&T) -> String,
    run: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let started = log::log_enabled!(Level::Debug).then(|| enter(cache, call, &arguments()));
    let result = run();
    match (&result, started) {
        (Ok(_), None) => {}
        (Ok(value), Some(started)) => leave(cache, call, &outcome(value), started),
        (Err(error), started) => fail(cache, call, error, started),
    }
    result
}

/// The outcome of a call that returns nothing.
pub(crate) fn done<T>(_: &T) -> String {
    "done".to_owned()
}

/// The outcome of a lookup.
pub(crate) fn presence<T>(found: &Option<T>) -> String {
    if found.is_some() { "found" } else { "absent" }.to_owned()
}

/// Describes several keys or rows.
pub(crate) fn count<T>(items: &[T], what: &str) -> String {
    format!("{} {what}", items.len())
}

#[cold]
fn enter(cache: &str, call: &str, arguments: &str) -> Instant {
    log::debug!("{cache:?}: {call}({arguments})");
    Instant::now()
}

#[cold]
fn leave(cache: &str, call: &str, outcome: &dyn fmt::Display, started: Instant) {
    log::debug!("{cache:?}: {call} -> {outcome} in {:?}", started.elapsed());
}

#[cold]
fn fail(cache: &str, call: &str, error: &daytank_model::Error, started: Option<Instant>) {
    // A conflict is an answer that callers expect and handle, not a fault.
    if error.kind() != ErrorKind::Conflict {
        log::error!("{cache:?}: {call} failed: {}", error.chain());
    }
    if let Some(started) = started {
        leave(cache, call, &format_args!("{:?}", error.kind()), started);
    }
}
