use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use daytank_model::{Index, Lookup, Result, Row, TableStats};

use super::engine::Engine;
use super::{LoadState, Progress, RowIter, Rows};
use crate::call_log::{done, logged, presence};

/// A table served from memory. Clones are the same cache, and can go to any thread.
///
/// Every read gives what SQL would, or an error. A read of several rows is current row by row, and
/// is not one snapshot of the database.
pub struct TableCache<R: Row> {
    pub(super) engine: Arc<Engine<R>>,
    _owner: Arc<Owner<R>>,
}

/// Stands for the user's handles. Background work keeps the engine alive, but not this.
struct Owner<R: Row>(Arc<Engine<R>>);

impl<R: Row> TableCache<R> {
    pub(super) fn new(engine: Arc<Engine<R>>) -> Self {
        Self { _owner: Arc::new(Owner(engine.clone())), engine }
    }

    /// The row with this key. Reads of an unchanged row give the same `Arc` while it is held.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Option<Arc<R>>>
    where
        R::Key: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = R::Key> + ?Sized,
    {
        // A hit is mostly waiting for memory. The fewer its instructions, the more of the caller's
        // next work the processor can start meanwhile, so all but the bare hit is out of line.
        let engine = &*self.engine;
        if !log::log_enabled!(log::Level::Debug)
            && engine.lease.is_live()
            && let Some(row) = engine.rows.get(key)
        {
            engine.meter.hits.add(1);
            return Ok(Some(row));
        }
        self.get_slowly(key.to_owned())
    }

    #[inline(never)]
    fn get_slowly(&self, key: R::Key) -> Result<Option<Arc<R>>> {
        let keys = [key];
        let run = || Ok(self.engine.get_many(&keys)?.pop().flatten());
        self.logged("get", || format!("{:?}", keys[0]), presence, run)
    }

    /// One answer for each key, in their order. The misses are read in one batch.
    pub fn get_many(&self, keys: &[R::Key]) -> Result<Vec<Option<Arc<R>>>> {
        let found = |rows: &Vec<Option<_>>| format!("{} found", rows.iter().flatten().count());
        self.logged("get_many", || count(keys, "keys"), found, || self.engine.get_many(keys))
    }

    /// The rows with this value in an index: `get_by(Position::BY_ACCOUNT, "acct-7")`. An index
    /// over several columns takes a tuple, and `None` finds the NULLs of a nullable one.
    pub fn get_by<V>(&self, index: Index<R, V>, value: impl Lookup<V>) -> Result<Rows<R>> {
        let scope = Some(index.value(value));
        self.logged("get_by", || index.name().to_owned(), row_count, || self.engine.get_set(&scope))
    }

    /// Every row. Repeating it on an unchanged table that fits in memory copies nothing.
    pub fn get_all(&self) -> Result<Rows<R>> {
        self.logged("get_all", String::new, row_count, || self.engine.get_set(&None))
    }

    /// Streams every row, for a table that does not fit. Rows read this way displace nothing.
    pub fn iter(&self) -> RowIter<R> {
        RowIter::new(self.clone())
    }

    /// Calls `visit` with every row, as [`TableCache::iter`] yields them.
    pub fn for_each(&self, mut visit: impl FnMut(Arc<R>)) -> Result<()> {
        let run = || self.iter().try_for_each(|row| row.map(&mut visit));
        self.logged("for_each", String::new, done, run)
    }

    /// Says that the row with this key was inserted, changed or deleted behind the cache's back.
    /// Call it after the commit. Cached queries on the table are dropped too.
    pub fn invalidate<Q: ToOwned<Owned = R::Key> + ?Sized>(&self, key: &Q)
    where
        R::Key: Borrow<Q>,
    {
        self.invalidate_many(&[key.to_owned()]);
    }

    /// [`TableCache::invalidate`] for several keys.
    pub fn invalidate_many(&self, keys: &[R::Key]) {
        let _ = self.logged(
            "invalidate",
            || count(keys, "keys"),
            done,
            || {
                self.engine.invalidate_keys(keys, false);
                self.engine.announce(keys, false);
                self.engine.enforce_budget();
                Ok(())
            },
        );
    }

    /// Forgets every row and the cached queries on the table, and cancels a preload.
    pub fn clear(&self) {
        let _ = self.logged("clear", String::new, done, || {
            self.engine.clear();
            self.engine.group.note_change();
            Ok(())
        });
    }

    /// Clears the cache, and loads it again as `build` did.
    pub fn reload(&self) -> Result<()> {
        self.clear();
        self.logged("reload", String::new, done, || self.engine.load_by_strategy())
    }

    /// How far the latest preload has got.
    pub fn progress(&self) -> Progress {
        let sweep = self.engine.state.read().sweep.clone();
        sweep.map(|sweep| sweep.progress()).unwrap_or_default()
    }

    /// Waits for the latest preload to end, and says whether it did within `timeout`.
    ///
    /// # Errors
    /// The preload failed or was cancelled.
    pub fn wait_loaded(&self, timeout: Duration) -> Result<bool> {
        let sweep = self.engine.state.read().sweep.clone();
        let wait = || sweep.map_or(Ok(true), |sweep| sweep.wait(timeout));
        self.logged("wait_loaded", || format!("{timeout:?}"), bool::to_string, wait)
    }

    /// What the cache holds, and what it has done.
    pub fn stats(&self) -> TableStats {
        self.engine.table_stats()
    }

    /// Sets the counts in [`TableCache::stats`] back to zero.
    pub fn reset_stats(&self) {
        self.engine.meter.reset();
    }

    pub(super) fn logged<T>(
        &self,
        call: &'static str,
        arguments: impl FnOnce() -> String,
        outcome: impl FnOnce(&T) -> String,
        run: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        logged(&self.engine.name, call, arguments, outcome, run)
    }
}

pub(super) fn count<T>(items: &[T], what: &str) -> String {
    format!("{} {what}", items.len())
}

fn row_count<R>(rows: &Rows<R>) -> String {
    count(rows, "rows")
}

impl<R: Row> Clone for TableCache<R> {
    fn clone(&self) -> Self {
        Self { engine: self.engine.clone(), _owner: self._owner.clone() }
    }
}

impl<R: Row> Debug for TableCache<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TableCache").field("name", &self.engine.name).finish_non_exhaustive()
    }
}

impl<R: Row> Drop for Owner<R> {
    fn drop(&mut self) {
        self.0.end_snapshots();
        self.0.state.read().sweep.iter().for_each(|sweep| sweep.stop(LoadState::Cancelled));
    }
}
