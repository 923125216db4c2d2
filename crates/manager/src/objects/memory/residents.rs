use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use daytank_memory_cache::{Account, Budget, Lru, NewEntry, Shed, Tier};
use daytank_model::{Clock, Codec, ObjectChange, ObjectMeta, Result};
use parking_lot::Mutex;

use super::entry::Entry;
use super::touches::Touches;
use crate::objects::backing::BATCH;
use crate::objects::events::{Event, Events, ObjectEviction};
use crate::objects::key::{ByKey, Key};
use crate::objects::key_locks::{KeyGuard, KeyLocks};
use crate::support::MemoryOptions;

/// The `Entry` and the key each sit in an `Arc`, and three allocations each have a header.
const ENTRY_OVERHEAD: usize = size_of::<Entry>() + 2 * 16 + 3 * 16;

/// An object is cold if its last use lies in this first fraction of the time since a victim's.
const COLD_SHARE: u64 = 4;

/// The most that cold objects add to a write.
const COLD_BYTES: usize = 1 << 20;

type Entries = Tier<Key, Arc<Entry>>;

/// What the store may lack of a key: its object in memory, or else reads of its row.
pub(crate) type Unsaved = (Option<Arc<Entry>>, Option<ObjectMeta>);

/// One set's objects in memory, and its share of the budget.
pub(crate) struct Memory {
    /// Hits read it with no other lock. It changes only under `state`.
    tier: Entries,
    account: Account,
    /// Never held across I/O, a codec, a computation or the listener.
    state: Mutex<State>,
    events: Events,
    clock: Clock,
    time_to_idle: Option<Duration>,
    /// The bytes that each object takes beyond its key and its envelope.
    overhead: usize,
    last_stamp: AtomicU64,
}

#[derive(Default)]
struct State {
    /// Evicted objects that are being written. They return to the tier if that fails.
    leaving: ByKey<Arc<Entry>>,
    touches: Touches,
    /// Budget that puts have taken while they wait for the store.
    reserved: u64,
    /// How many of the store's rows are backups of objects in memory.
    backups: u64,
    /// The count of spills when memory was last searched for cold objects.
    spills_at_search: u64,
}

impl Memory {
    /// Each object brings its own time to live, so the one in `options` is left out.
    pub(crate) fn new(
        mut options: MemoryOptions,
        clock: Clock,
        events: Events,
        owner: Weak<dyn Shed>,
    ) -> Self {
        // A policy that hears of every read keeps an order, like LRU, and no history beside it.
        let is_lean = options.policy.as_ref().is_none_or(|policy| policy.needs_every_read());
        let overhead = ENTRY_OVERHEAD
            + if is_lean { Entries::LRU_ENTRY_OVERHEAD } else { Entries::ENTRY_OVERHEAD };
        let account = options.budget.get_or_insert_with(|| Budget::bytes(u64::MAX)).join(owner);
        let most = usize::try_from(account.budget().limit() / account.cost(overhead));
        options.initial_capacity = options.initial_capacity.min(most.unwrap_or(usize::MAX));
        options.time_to_live = None;
        let (time_to_idle, (state, last_stamp)) = (options.time_to_idle, Default::default());
        let tier = options.into_tier::<Lru, _, _>(&clock);
        Self { tier, account, state, events, clock, time_to_idle, overhead, last_stamp }
    }

    pub(crate) fn account(&self) -> &Account {
        &self.account
    }

    pub(crate) fn events(&self) -> &Events {
        &self.events
    }

    pub(crate) fn time_to_idle(&self) -> Option<Duration> {
        self.time_to_idle
    }

    pub(crate) fn unix_millis(&self) -> u64 {
        self.clock.unix_millis()
    }

    /// The time of a use. The clock has only milliseconds, so the last digits count uses within one.
    pub(crate) fn stamp(&self) -> u64 {
        let now = self.clock.unix_millis() * 1000;
        let stamp = (self.last_stamp.load(Relaxed) + 1).clamp(now, now + 999);
        self.last_stamp.store(stamp, Relaxed);
        stamp
    }

    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<Arc<Entry>> {
        self.tier.get(key)
    }

    /// Counts a hit, and decodes its object.
    pub(crate) fn hit<T: 'static>(&self, entry: &Entry, codec: &dyn Codec<T>) -> Result<T> {
        entry.record_access(self.stamp());
        self.events.count(Event::MemoryHit);
        codec.decode(entry.envelope().payload())
    }

    /// `None` if nothing is under a locked key, and `Some(None)` if it has expired.
    pub(crate) fn get_locked(&self, key: &str) -> Option<Option<Arc<Entry>>> {
        // An eviction takes even a locked key out of the tier for a moment.
        let _state = self.state.lock();
        self.tier.peek(key).map(|_| self.tier.get(key))
    }

    /// What memory has under `key`, even an object that has expired or is on its way out.
    pub(crate) fn peek(&self, key: &str) -> Unsaved {
        let state = self.state.lock();
        (self.resident(&state, key), state.touches.metas().get(key).copied())
    }

    /// Takes in an object that was read from the store. Of one that could never fit, it keeps only
    /// the read, and says so with `false`.
    pub(crate) fn promote(&self, key: &Key, entry: Entry) -> bool {
        let mut state = self.state.lock();
        let fits = self.cost(key, &entry) <= self.account.budget().limit();
        if fits {
            state.touches.remove(key);
            self.admit(&mut state, key.clone(), Arc::new(entry));
        } else {
            state.touches.add(key, entry.meta(self.time_to_idle));
        }
        fits
    }

    /// Undoes a promotion for which no room could be made.
    pub(crate) fn demote(&self, key: &Key, locks: &KeyLocks) {
        let mut state = self.state.lock();
        if !locks.is_locked(key)
            && self.tier.peek(&**key).is_some_and(|entry| entry.is_backed_up())
            && let Some(entry) = self.tier.remove(&**key)
        {
            self.let_go(&mut state, key, &entry);
        }
    }

    /// Takes the room for `new` in place of the object that it gives, unless there is none. Two
    /// puts could otherwise both count on the room while they wait for the store.
    pub(crate) fn reserve(&self, key: &str, new: &Entry) -> Option<(u64, Option<Arc<Entry>>)> {
        let mut state = self.state.lock();
        let (old, budget) = (self.resident(&state, key), self.account.budget());
        let (cost, freed) =
            (self.cost(key, new), old.as_ref().map_or(0, |old| self.cost(key, old)));
        if budget.used().saturating_sub(freed) + cost > budget.limit() {
            return None;
        }
        state.reserved += cost.saturating_sub(freed);
        self.book(&mut state, None);
        Some((cost.saturating_sub(freed), old))
    }

    /// Gives reserved room back, and puts an object in it if there is one.
    pub(crate) fn use_reserved(&self, reserved: u64, key: &Key, new: Option<Entry>) {
        let mut state = self.state.lock();
        state.reserved -= reserved;
        match new {
            Some(new) => self.admit(&mut state, key.clone(), Arc::new(new)),
            None => self.book(&mut state, None),
        }
    }

    /// Drops an object, and the reads of it that the store has yet to hear of.
    pub(crate) fn remove(&self, key: &str) {
        self.remove_older(Some(key), u64::MAX);
    }

    /// The same for a key, or with `None` for all, unless it is from the log's entry `number` on.
    pub(crate) fn remove_older(&self, key: Option<&str>, number: u64) {
        let mut state = self.state.lock();
        let Some(key) = key else {
            state.touches = Touches::default();
            for key in self.keys_where(|entry| entry.as_of() < number) {
                self.book(&mut state, self.tier.remove(&*key).as_deref());
            }
            return;
        };
        if self.tier.peek(key).is_none_or(|entry| entry.as_of() < number) {
            state.touches.remove(key);
            self.book(&mut state, self.tier.remove(key).as_deref());
        }
    }

    /// Empties memory, and says whether that lost objects which the store does not have.
    pub(crate) fn clear(&self) -> bool {
        let (mut state, mut has_lost) = (self.state.lock(), false);
        self.tier.for_each(|_, entry| has_lost |= !entry.is_backed_up());
        self.tier.clear();
        (state.touches, state.backups) = Default::default();
        self.book(&mut state, None);
        has_lost
    }

    /// Records how an owner's changes to the rows of locked keys ended.
    pub(crate) fn note_writes(&self, changes: &[ObjectChange<'_>], were_made: bool) {
        let mut state = self.state.lock();
        for &change in changes {
            let is_touch = matches!(change, ObjectChange::Touch(..));
            if were_made {
                state.touches.remove(change.key());
            }
            match self.resident(&state, change.key()) {
                Some(entry) if !were_made => entry.note_failure(is_touch),
                Some(entry) if !is_touch => {
                    state.backups -= u64::from(entry.note_write(change));
                    state.backups += u64::from(entry.is_stored());
                }
                _ => {}
            }
        }
    }

    /// Records that any row may be gone, after a clear that failed.
    pub(crate) fn doubt_all(&self) {
        let _state = self.state.lock();
        self.tier.for_each(|_, entry| entry.note_failure(false));
    }

    pub(crate) fn forget_touch(&self, key: &str) {
        self.state.lock().touches.remove(key);
    }

    /// The keys with unsaved reads, once there are enough to be worth a write.
    pub(crate) fn full_touches(&self) -> Option<Vec<Key>> {
        let touches = &self.state.lock().touches;
        touches.is_full().then(|| touches.metas().keys().cloned().collect())
    }

    pub(crate) fn doubtful_keys(&self) -> Vec<Key> {
        self.keys_where(Entry::is_doubtful)
    }

    /// The keys that a flush has to write, in the order in which their locks may be waited for.
    pub(crate) fn unsaved_keys(&self) -> Vec<Key> {
        let state = self.state.lock();
        let mut keys = self.keys_where(|entry| !entry.is_backed_up() || entry.is_touched());
        keys.extend(state.leaving.keys().chain(state.touches.metas().keys()).cloned());
        drop(state);
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// Drops expired objects. A backup expires with its object, and is reported when it is purged.
    pub(crate) fn expire(&self) {
        if !self.tier.has_expired() {
            return;
        }
        let mut state = self.state.lock();
        for (key, entry) in self.tier.take_expired() {
            self.book(&mut state, Some(&entry));
            if !entry.is_stored() {
                self.events.record(key, ObjectEviction::Expired);
            }
        }
        drop(state);
        self.events.announce();
    }

    /// Whether the budget is over its limit, and something here could go.
    pub(crate) fn is_over_budget(&self) -> bool {
        self.account.budget().used() > self.account.budget().limit() && !self.tier.is_empty()
    }

    /// Lets a user's tier do its upkeep.
    pub(crate) fn maintain(&self) {
        self.tier.maintain();
    }

    /// Whether a user's tier has given up objects that are still to be moved to the store.
    pub(crate) fn must_evict(&self) -> bool {
        self.tier.must_evict()
    }

    /// Takes victims out of the tier, and locks those that have to be written before they can go.
    /// Says whether there were any.
    pub(crate) fn evict(&self, amount: u64, locks: &KeyLocks, guard: &mut KeyGuard<'_>) -> bool {
        let mut state = self.state.lock();
        let (mut freed, mut busy) = (0, Vec::new());
        // Another thread may have made the room meanwhile.
        let is_needed = self.is_over_budget();
        while (is_needed && freed < amount || self.tier.must_evict()) && guard.keys().len() < BATCH
        {
            let Some((key, entry)) = self.tier.evict() else { break };
            let cost = self.cost(&key, &entry);
            if entry.is_backed_up() && !locks.is_locked(&key) {
                self.let_go(&mut state, &key, &entry);
                self.events.record(key, ObjectEviction::Spilled);
            } else if !entry.is_backed_up() && guard.try_lock(&key) {
                state.leaving.insert(key, entry);
            } else {
                busy.push((key, entry));
                continue;
            }
            freed += cost;
        }
        busy.into_iter().for_each(|(key, entry)| self.readmit(&mut state, key, entry));
        self.book(&mut state, None);
        freed > 0
    }

    /// Objects that will soon have to be written anyway, to add to a write that must be made now.
    /// They stay in memory, and later leave it with no write of their own.
    pub(crate) fn cold_keys(&self) -> Vec<Key> {
        let mut state = self.state.lock();
        // The search visits every object, so it waits until enough have moved out to pay for it.
        let spills = self.events.total(Event::Spill);
        if spills.abs_diff(state.spills_at_search) < self.tier.len() as u64 / 16 {
            return Vec::new();
        }
        state.spills_at_search = spills;
        let oldest = state.leaving.values().map(|entry| entry.used_at()).min().unwrap_or_default();
        let limit = oldest + self.stamp().saturating_sub(oldest) / COLD_SHARE;
        drop(state);

        let (mut cold, mut bytes) = (Vec::new(), 0);
        self.tier.for_each(|key, entry| {
            if !entry.is_backed_up() && entry.used_at() < limit {
                cold.push((entry.used_at(), entry.envelope().len(), key.clone()));
            }
        });
        cold.sort_unstable();
        let fits = |(_, size, key)| {
            bytes += size;
            (bytes <= COLD_BYTES).then_some(key)
        };
        cold.into_iter().take(BATCH).map_while(fits).collect()
    }

    /// Lets the victims among these keys go if they were saved, and takes them back if not.
    pub(crate) fn end_eviction(&self, keys: &[Key], were_saved: bool) {
        let mut state = self.state.lock();
        for key in keys {
            let Some(entry) = state.leaving.remove(key) else { continue };
            if were_saved {
                self.let_go(&mut state, key, &entry);
                self.events.record(key.clone(), ObjectEviction::Spilled);
            } else {
                self.readmit(&mut state, key.clone(), entry);
            }
        }
    }

    /// How many objects there are, and how many of them have backups.
    pub(crate) fn counts(&self) -> (u64, u64) {
        let state = self.state.lock();
        ((self.tier.len() + state.leaving.len()) as u64, state.backups)
    }

    /// The figures of each object, and the unsaved ones of objects in the store.
    pub(crate) fn metas(&self) -> (BTreeMap<String, ObjectMeta>, ByKey<ObjectMeta>) {
        let (state, mut metas) = (self.state.lock(), BTreeMap::new());
        let mut add = |key: &Key, entry: &Arc<Entry>| {
            metas.insert(key.to_string(), entry.meta(self.time_to_idle));
        };
        self.tier.for_each(&mut add);
        state.leaving.iter().for_each(|(key, entry)| add(key, entry));
        (metas, state.touches.metas().clone())
    }

    fn keys_where(&self, test: impl Fn(&Entry) -> bool) -> Vec<Key> {
        let mut keys = Vec::new();
        self.tier.for_each(|key, entry| keys.extend(test(entry).then(|| key.clone())));
        keys
    }

    fn cost(&self, key: &str, entry: &Entry) -> u64 {
        let expires = self.time_to_idle.is_some() || entry.envelope().end_of_life().is_some();
        let expiry = if expires { Entries::EXPIRY_OVERHEAD } else { 0 };
        let overhead = self.overhead + expiry + self.tier.custom_overhead();
        self.account.cost(key.len() + entry.envelope().len() + overhead)
    }

    fn resident(&self, state: &State, key: &str) -> Option<Arc<Entry>> {
        self.tier.peek(key).or_else(|| state.leaving.get(key).cloned())
    }

    /// Puts an object in the tier, in place of any other under its key.
    fn admit(&self, state: &mut State, key: Key, entry: Arc<Entry>) {
        state.backups += u64::from(entry.is_stored());
        let (cost, end_of_life) = (self.cost(&key, &entry), entry.envelope().end_of_life());
        let mut new = NewEntry::new(key, entry, cost);
        if let Some(end) = end_of_life {
            let left = Duration::from_millis(end.saturating_sub(self.clock.unix_millis()));
            new = new.expires_at(self.clock.now().plus(left));
        }
        self.book(state, self.tier.insert(new).as_deref());
    }

    fn readmit(&self, state: &mut State, key: Key, entry: Arc<Entry>) {
        state.backups -= u64::from(entry.is_stored());
        self.admit(state, key, entry);
    }

    /// Lets go of an object that the store has, keeping any reads that the store has not heard of.
    fn let_go(&self, state: &mut State, key: &Key, entry: &Entry) {
        if entry.is_touched() {
            state.touches.add(key, entry.meta(self.time_to_idle));
        }
        self.book(state, Some(entry));
    }

    /// Brings the books up to date after the tier changed, and `gone` left memory.
    fn book(&self, state: &mut State, gone: Option<&Entry>) {
        state.backups -= u64::from(gone.is_some_and(Entry::is_stored));
        self.account.set_used(self.tier.weight() + state.reserved);
    }
}
