//! Expiry, the bound on the store, and putting the books right after a failed write.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use daytank_memory_cache::janitor::Tidy;
use daytank_model::{ObjectChange, ObjectSummary, Result, StoreOrder};
use parking_lot::Mutex;

use super::ObjectEviction;
use super::claim::Claim;
use super::held::has_expired;
use super::saving::BATCH;
use super::set::{Key, Keys, Set, State};

/// How long background upkeep leaves a failing store alone.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// A trim frees this fraction of the bound beyond what it must, so that it is needed seldom.
const TRIM_SLACK: u64 = 32;

/// Keeps two threads from doing the same chore. Ordinary reads and writes never wait for these.
#[derive(Default)]
pub(super) struct Upkeep {
    pub(super) saving_notes: Mutex<()>,
    sweeping: Mutex<()>,
    running: AtomicBool,
    failed_at: Mutex<Option<Instant>>,
}

impl Tidy for Set {
    fn tidy(&self) {
        let is_paused =
            self.upkeep.failed_at.lock().is_some_and(|at| at.elapsed() < PAUSE_AFTER_FAILURE);
        let is_due = self.tier.has_expired() || (!is_paused && self.has_store_work());
        let Some(set) = self.this.upgrade().filter(|_| is_due) else { return };
        if self.upkeep.running.swap(true, SeqCst) {
            return;
        }
        // The janitor serves every cache of the process, so it must not wait for this one's store.
        let thread = std::thread::Builder::new().name("daytank-objects".into()).spawn(move || {
            set.expire_memory();
            if !is_paused
                && let Err(error) =
                    set.guarded(|| set.upkeep().and_then(|()| set.account.enforce()))
                && set.state.lock().is_open()
            {
                log::error!("{:?}: upkeep failed: {}", set.name, error.chain());
                *set.upkeep.failed_at.lock() = Some(Instant::now());
            }
            set.upkeep.running.store(false, SeqCst);
        });
        if thread.is_err() {
            self.upkeep.running.store(false, SeqCst);
        }
    }
}

impl Set {
    pub(super) fn purge(&self) -> Result<()> {
        if self.is_shared {
            self.sync()?;
            self.state.lock().needs_recount = true;
        }
        self.ensure_lease()?;
        self.upkeep()
    }

    /// Counts what is in the store, any of which may have expired.
    pub(super) fn count_afresh(&self) -> Result<()> {
        let usage = self.store.usage(&self.name)?;
        let mut state = self.state.lock();
        (state.usage, state.needs_recount) = (usage, false);
        if usage.objects > 0 {
            state.first_expiry = 0;
        }
        Ok(())
    }

    fn upkeep(&self) -> Result<()> {
        drop(self.enter()?);
        self.expire_memory();
        self.recount()?;
        self.sweep(Self::purge_some)?;
        self.trim_store()
    }

    /// Drops expired objects from memory. A backup expires with its object, and is reported when
    /// it is purged.
    pub(super) fn expire_memory(&self) {
        if !self.tier.has_expired() {
            return;
        }
        let mut state = self.state.lock();
        for (key, held) in self.tier.take_expired() {
            self.forget(&mut state, Some(&held));
            if !held.stored.get() {
                self.record(&mut state, key, ObjectEviction::Expired);
            }
        }
        drop(state);
        self.announce();
    }

    pub(super) fn trim_store(&self) -> Result<()> {
        if self.max_store_size == u64::MAX || self.state.lock().usage.bytes <= self.max_store_size {
            return Ok(());
        }
        if self.is_shared {
            // Others may have made the room already, and keys beyond the cursor cannot be dropped.
            self.catch_up()?;
            self.count_afresh()?;
        }
        self.sweep(Self::purge_some)?;
        self.sweep(Self::trim_some)
    }

    fn has_store_work(&self) -> bool {
        let state = self.state.lock();
        state.needs_recount
            || state.first_expiry <= self.clock.unix_millis()
            || state.usage.bytes > self.max_store_size
            || (self.is_over_budget() && !self.tier.is_empty())
    }

    fn recount(&self) -> Result<()> {
        if !self.state.lock().needs_recount {
            return Ok(());
        }
        if self.is_shared {
            return self.count_afresh();
        }
        // The count holds up every write, so it waits until the store answers again.
        self.store.read(&self.name, "")?;
        let _claim = self.claim_all()?;
        let mut doubtful = Vec::new();
        self.tier.for_each(|key, held| doubtful.extend(held.doubtful.get().then(|| key.clone())));
        self.save(&doubtful)?;
        let usage = self.store.usage(&self.name)?;
        let mut state = self.state.lock();
        (state.usage, state.needs_recount) = (usage, false);
        Ok(())
    }

    /// Repeats `step` for as long as it says that there may be more to do.
    fn sweep(&self, step: fn(&Self, &mut Claim<'_>) -> Result<bool>) -> Result<()> {
        loop {
            let turn = self.upkeep.sweeping.lock();
            let more = self.enter().map_or(Ok(false), |mut claim| step(self, &mut claim));
            drop(turn);
            self.announce();
            if !more? {
                return Ok(());
            }
        }
    }

    fn purge_some(&self, claim: &mut Claim<'_>) -> Result<bool> {
        let now = self.clock.unix_millis();
        let mut state = self.state.lock();
        if state.first_expiry > now {
            return Ok(false);
        }
        // Writes lower it again while the store is being listed.
        state.first_expiry = u64::MAX;
        drop(state);
        let mut next = u64::MAX;
        let listing = (StoreOrder::Expiry, BATCH, ObjectEviction::Expired);
        let outcome = self.revise(claim, listing, |state, row, is_settled| {
            if !has_expired(row.meta, now) {
                next = next.min(row.meta.expires_at.unwrap_or(u64::MAX));
                return None;
            }
            // The next round looks again, and finds what lies beyond this batch.
            next = now;
            let held = self.resident(state, &row.key).map(|held| held.meta(self.time_to_idle));
            Some(match held.or_else(|| state.notes.get(&row.key)) {
                _ if !is_settled => return None,
                Some(meta) if !has_expired(meta, now) => ObjectChange::Touch(&row.key, meta),
                _ => ObjectChange::Remove(&row.key),
            })
        });
        let mut state = self.state.lock();
        state.first_expiry = state.first_expiry.min(if outcome.is_ok() { next } else { now });
        outcome
    }

    pub(super) fn trim_some(&self, claim: &mut Claim<'_>) -> Result<bool> {
        let (usage, bound) = (self.state.lock().usage, self.max_store_size);
        if usage.bytes <= bound {
            return Ok(false);
        }
        let (mut left, goal) = (usage.bytes, bound - bound / TRIM_SLACK);
        let limit = (usage.objects / TRIM_SLACK).clamp(64, 16_384) as usize;
        let listing = (StoreOrder::LastUse, limit, ObjectEviction::Dropped);
        let (mut is_done, mut is_order_stale) = (false, false);
        self.revise(claim, listing, |state, row, is_settled| {
            is_done |= left <= bound && left.saturating_sub(row.size) < goal;
            if is_done || !is_settled {
                return None;
            }
            Some(match state.notes.get(&row.key) {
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

    /// Lists the first rows in an order, and makes the changes that `decide` asks for. It may ask
    /// only for settled rows: those that nobody has touched since the listing began. Says whether
    /// anything changed.
    fn revise(
        &self,
        claim: &mut Claim<'_>,
        (order, limit, eviction): (StoreOrder, usize, ObjectEviction),
        mut decide: impl for<'a> FnMut(&State, &'a ObjectSummary, bool) -> Option<ObjectChange<'a>>,
    ) -> Result<bool> {
        let mut state = self.state.lock();
        state.claims.disturbed = Some(Keys::default());
        let ticket = state.ticket();
        drop(state);
        let rows = self.guarded(|| self.store.first(&self.name, order, limit));
        let mut state = self.state.lock();
        let disturbed = state.claims.disturbed.take().unwrap_or_default();
        let rows = rows?;
        let (mut changes, mut lost) = (Vec::new(), Vec::new());
        for row in &rows {
            let is_settled = !disturbed.contains(&*row.key) && !state.claims.has(&row.key);
            let Some(change) = decide(&state, row, is_settled) else { continue };
            let key = Key::from(&*row.key);
            claim.try_add(&mut state, &key);
            // An object in an owner's memory loses only its backup.
            let is_kept = !self.is_shared && self.resident(&state, &key).is_some();
            if matches!(change, ObjectChange::Remove(_)) && !is_kept {
                lost.push(key);
            }
            changes.push(change);
        }
        drop(state);
        let skipped = self.write_back(ticket, &changes)?;
        lost.retain(|key| !skipped.iter().any(|skipped| **skipped == **key));
        let mut state = self.state.lock();
        lost.into_iter().for_each(|key| self.record(&mut state, key, eviction));
        Ok(changes.len() > skipped.len())
    }
}
