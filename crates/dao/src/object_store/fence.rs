//! Keeps a commit that was given up on from landing after later calls, where it would bring back a
//! value that they replaced or removed.

use std::collections::HashMap;
use std::sync::Arc;

use daytank_model::Result;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::dialect::StoreDialect;
use crate::connection::Link;

#[derive(Default)]
pub(super) struct Fence(Mutex<HashMap<i64, Doubts>>);

#[derive(Clone, Copy, Default)]
struct Doubts {
    /// How many commits have failed.
    raised: u64,
    /// How many of those are known to have ended. `None` at first, since an earlier process may
    /// have left one behind.
    settled: Option<u64>,
}

impl Fence {
    pub(super) fn doubt(&self, set: &str) {
        self.0.lock().entry(lock(set)).or_default().raised += 1;
    }

    /// Returns once every commit in doubt has either landed or failed for good.
    pub(super) fn settle<DB: StoreDialect>(&self, link: &Arc<Link<DB>>, set: &str) -> Result<()> {
        let lock = lock(set);
        let Doubts { raised, settled } = self.0.lock().get(&lock).copied().unwrap_or_default();
        if settled == Some(raised) {
            return Ok(());
        }
        if let Some(sql) = DB::await_writers(lock) {
            link.write(move |conn| sql.execute(conn))?;
        }
        let mut sets = self.0.lock();
        let doubts = sets.entry(lock).or_default();
        doubts.settled = doubts.settled.max(Some(raised));
        Ok(())
    }
}

/// What the writers of a set hold until their transactions end.
pub(super) fn lock(set: &str) -> i64 {
    xxh3_64_with_seed(set.as_bytes(), u64::from_be_bytes(*b"daytank1")) as i64
}
