//! One background thread for the whole process, which lets idle caches drop what has expired.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Weak;
use std::time::Duration;

use daytank_model::{Error, ErrorKind, Result};
use parking_lot::Mutex;

/// A cache with upkeep to do even when nobody calls it.
pub trait Tidy: Send + Sync {
    /// Does what is due. Other caches wait meanwhile, so slow work belongs on another thread.
    fn tidy(&self);
}

const INTERVAL: Duration = Duration::from_millis(100);

/// `None` while no thread runs.
static CACHES: Mutex<Option<Vec<Weak<dyn Tidy>>>> = Mutex::new(None);

/// Has `cache` tidied ten times a second for as long as it lives. The thread ends with the last one.
pub fn register(cache: Weak<dyn Tidy>) -> Result<()> {
    let mut caches = CACHES.lock();
    if caches.is_none() {
        std::thread::Builder::new().name("daytank-janitor".into()).spawn(run).map_err(|cause| {
            Error::with_cause(ErrorKind::Unavailable, "cannot start the expiry thread", cause)
        })?;
    }
    caches.get_or_insert_default().push(cache);
    Ok(())
}

fn run() {
    loop {
        std::thread::sleep(INTERVAL);
        let Some(caches) = living() else { return };
        for cache in caches.iter().filter_map(Weak::upgrade) {
            if catch_unwind(AssertUnwindSafe(move || cache.tidy())).is_err() {
                log::error!("a cache panicked while dropping expired entries");
            }
        }
    }
}

fn living() -> Option<Vec<Weak<dyn Tidy>>> {
    let mut caches = CACHES.lock();
    caches.as_mut()?.retain(|cache| cache.strong_count() > 0);
    caches.take_if(|caches| caches.is_empty());
    caches.clone()
}
