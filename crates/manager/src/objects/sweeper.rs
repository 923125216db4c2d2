//! Makes room: in memory by moving objects out, and in the store by dropping rows.

use std::sync::Arc;

use daytank_model::{ObjectChange, ObjectSummary, Result, StoreOrder};
use parking_lot::Mutex;

use super::backing::{BATCH, BackingStore, catching};
use super::events::ObjectEviction;
use super::key::Key;
use super::key_locks::KeyGuard;
use super::memory::{Memory, Unsaved, has_expired};
use super::ownership::Ownership;
use super::writer::Writer;

/// A trim frees this fraction of the bound beyond what it must, so that it is needed seldom.
const TRIM_SLACK: u64 = 32;

pub(super) struct Sweeper {
    memory: Arc<Memory>,
    backing: Arc<BackingStore>,
    ownership: Arc<Ownership>,
    writer: Arc<Writer>,
    /// The turn to list the store. Ordinary reads and writes never wait for it.
    turn: Mutex<()>,
}

impl Sweeper {
    pub(super) fn new(
        memory: Arc<Memory>,
        backing: Arc<BackingStore>,
        ownership: Arc<Ownership>,
        writer: Arc<Writer>,
    ) -> Self {
        Self { memory, backing, ownership, writer, turn: Mutex::default() }
    }

    /// Moves about `amount` of the budget to the store, and says whether anything went.
    pub(super) fn spill(&self, amount: u64) -> Result<bool> {
        let locks = self.ownership.locks();
        let Ok(mut guard) = locks.enter() else { return Ok(false) };
        let has_freed = self.memory.evict(amount, locks, &mut guard);
        if guard.keys().is_empty() {
            return Ok(has_freed);
        }
        self.memory.cold_keys().iter().for_each(|key| _ = guard.try_lock(key));
        let outcome = self.writer.save(guard.keys());
        self.memory.end_eviction(guard.keys(), outcome.is_ok());
        outcome.map(|()| true)
    }

    pub(super) fn is_due(&self) -> bool {
        self.backing.needs_recount()
            || self.backing.may_have_expired(self.memory.unix_millis())
            || self.backing.is_overfull()
            || self.memory.is_over_budget()
            || self.memory.must_evict()
    }

    /// Puts the books right, and drops what has expired or is beyond the bound.
    pub(super) fn sweep(&self) -> Result<()> {
        drop(self.ownership.locks().enter()?);
        self.memory.expire();
        self.recount()?;
        self.repeat(Self::purge_some)?;
        self.spill_given_up()?;
        self.trim()
    }

    /// Brings the store within its bound.
    pub(super) fn trim(&self) -> Result<()> {
        if !self.backing.is_overfull() {
            return Ok(());
        }
        if self.ownership.is_shared() {
            // Others may have made the room already, and keys beyond the cursor cannot be dropped.
            self.ownership.catch_up()?;
            self.backing.recount()?;
        }
        self.repeat(Self::purge_some)?;
        self.repeat(Self::trim_some)
    }

    /// Drops some of the longest unused rows, and says whether there may be more to do.
    pub(super) fn trim_some(&self, guard: &mut KeyGuard<'_>) -> Result<bool> {
        let (usage, bound) = (self.backing.usage(), self.backing.max_size());
        if usage.bytes <= bound {
            return Ok(false);
        }
        let (mut left, goal) = (usage.bytes, bound - bound / TRIM_SLACK);
        let limit = (usage.objects / TRIM_SLACK).clamp(64, 16_384) as usize;
        let listing = (StoreOrder::LastUse, limit, ObjectEviction::Dropped);
        let (mut is_done, mut is_order_stale) = (false, false);
        self.revise(guard, listing, |row, known| {
            is_done |= left <= bound && left.saturating_sub(row.size) < goal;
            Some(match known.filter(|_| !is_done)?.1 {
                Some(meta) => {
                    is_order_stale = true;
                    ObjectChange::Touch(&row.key, meta)
                }
                // A row that was just touched may still be older than this one.
                None if is_order_stale => return None,
                None => {
                    left = left.saturating_sub(row.size);
                    ObjectChange::Remove(&row.key)
                }
            })
        })
    }

    /// Moves to the store what a user's tier has given up.
    fn spill_given_up(&self) -> Result<()> {
        while self.memory.must_evict() {
            let outcome = self.spill(0);
            self.memory.events().announce();
            if !outcome? {
                break;
            }
            self.writer.save_touches_if_full()?;
        }
        Ok(())
    }

    fn purge_some(&self, guard: &mut KeyGuard<'_>) -> Result<bool> {
        let (now, mut outcome) = (self.memory.unix_millis(), Ok(false));
        self.backing.purge_if_due(now, || {
            let mut next = u64::MAX;
            let listing = (StoreOrder::Expiry, BATCH, ObjectEviction::Expired);
            outcome = self.revise(guard, listing, |row, known| {
                if !has_expired(row.meta, now) {
                    next = next.min(row.meta.expires_at.unwrap_or(u64::MAX));
                    return None;
                }
                // The next round looks again, and finds what lies beyond this batch.
                next = now;
                let (entry, touch) = known?;
                let meta = entry.as_ref().map(|entry| entry.meta(self.memory.time_to_idle()));
                Some(match meta.or(*touch) {
                    Some(meta) if !has_expired(meta, now) => ObjectChange::Touch(&row.key, meta),
                    _ => ObjectChange::Remove(&row.key),
                })
            });
            if outcome.is_ok() { next } else { now }
        });
        outcome
    }

    fn recount(&self) -> Result<()> {
        if !self.backing.needs_recount() {
            return Ok(());
        }
        if self.ownership.is_shared() {
            return self.backing.recount();
        }
        // The count holds up every write, so it waits until the store answers again.
        self.backing.store().read(self.backing.name(), "")?;
        let _all = self.ownership.locks().lock_all()?;
        self.writer.save(&self.memory.doubtful_keys())?;
        self.backing.recount()
    }

    /// Repeats `step` for as long as it says that there may be more to do.
    fn repeat(&self, step: fn(&Self, &mut KeyGuard<'_>) -> Result<bool>) -> Result<()> {
        loop {
            let (turn, guard) = (self.turn.lock(), self.ownership.locks().enter());
            let more = guard.map_or(Ok(false), |mut guard| step(self, &mut guard));
            drop(turn);
            self.memory.events().announce();
            if !more? {
                return Ok(());
            }
        }
    }

    /// Lists the first rows in an order, makes the changes that `decide` asks for, and says whether
    /// there were any. It is told what memory has of each row that it may change: those that nobody
    /// has locked since the listing began.
    fn revise(
        &self,
        guard: &mut KeyGuard<'_>,
        (order, limit, eviction): (StoreOrder, usize, ObjectEviction),
        mut decide: impl for<'a> FnMut(&'a ObjectSummary, Option<&Unsaved>) -> Option<ObjectChange<'a>>,
    ) -> Result<bool> {
        self.ownership.locks().record_releases(true);
        let ticket = self.ownership.ticket();
        let rows = catching(|| self.backing.store().first(self.backing.name(), order, limit));
        let (mut changes, mut lost) = (Vec::new(), Vec::new());
        for row in rows.iter().flatten() {
            let key = Key::from(&*row.key);
            let known = guard.try_lock_untouched(&key).then(|| self.memory.peek(&key));
            let change = decide(row, known.as_ref());
            match (change, known) {
                // An object in an owner's memory loses only its backup.
                (Some(ObjectChange::Remove(_)), Some((entry, _)))
                    if entry.is_none() || self.ownership.is_shared() =>
                {
                    lost.push(key);
                }
                (None, Some(_)) => guard.unlock_last(),
                _ => {}
            }
            changes.extend(change);
        }
        self.ownership.locks().record_releases(false);
        rows.as_ref().map_err(Clone::clone)?;
        let skipped = self.writer.write_back(ticket, &changes)?;
        lost.retain(|key| !skipped.iter().any(|skipped| **skipped == **key));
        lost.into_iter().for_each(|key| self.memory.events().record(key, eviction));
        Ok(changes.len() > skipped.len())
    }
}
