//! One open set, whatever the type of its objects.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::Sender;
use daytank_memory_cache::{Account, Budget, Lru, NewEntry, Tier, TierSettings, janitor};
use daytank_model::{Clock, Error, ErrorKind, ObjectChange, ObjectStore, Result, StoreUsage};
use parking_lot::{Condvar, Mutex};

use super::claim::Claims;
use super::fill::Fill;
use super::following::Trail;
use super::held::Held;
use super::lease::Lease;
use super::registry::Reservation;
use super::saving::Notes;
use super::stats::Counters;
use super::upkeep::Upkeep;
use super::{ObjectEviction, quote};

pub(super) type Key = Arc<str>;
pub(super) type Keys = HashSet<Key, foldhash::fast::RandomState>;
pub(super) type ByKey<V> = HashMap<Key, V, foldhash::fast::RandomState>;
type Memory = Tier<Key, Arc<Held>>;
type Listener = Box<dyn Fn(&str, ObjectEviction) + Send + Sync>;

pub(super) struct Settings {
    pub(super) name: String,
    pub(super) budget: Budget,
    pub(super) tier: TierSettings,
    pub(super) time_to_live: Option<Duration>,
    pub(super) max_store_size: u64,
    pub(super) is_shared: bool,
    pub(super) max_staleness: Option<Duration>,
    pub(super) listener: Option<Listener>,
}

pub(super) struct Set {
    pub(super) name: String,
    pub(super) store: Arc<dyn ObjectStore>,
    pub(super) is_shared: bool,
    pub(super) lease: Lease,
    /// Hits read it with no other lock. It changes only under `state`.
    pub(super) tier: Memory,
    pub(super) account: Account,
    /// Never held across I/O, a codec, a computation or the listener.
    pub(super) state: Mutex<State>,
    /// Signalled whenever a claim ends.
    pub(super) released: Condvar,
    pub(super) upkeep: Upkeep,
    pub(super) counters: Counters,
    pub(super) clock: Clock,
    pub(super) time_to_live: Option<Duration>,
    pub(super) time_to_idle: Option<Duration>,
    pub(super) max_store_size: u64,
    pub(super) this: Weak<Set>,
    /// The bytes that each object takes beyond its key and its envelope.
    overhead: usize,
    last_stamp: AtomicU64,
    listener: Option<Listener>,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` once the set is closed.
    pub(super) reservation: Option<Reservation>,
    /// The term under which the store takes this cache's writes. It changes under a claim on all keys.
    pub(super) term: Option<u64>,
    /// A term ended with objects that the store did not have, and no flush has said so yet.
    pub(super) has_lost_objects: bool,
    pub(super) trail: Trail,
    /// Dropping it ends the thread that renews the lease.
    pub(super) poller: Option<Sender<()>>,
    pub(super) claims: Claims,
    /// Evicted objects that are being written. They return to the tier if that fails.
    pub(super) leaving: ByKey<Arc<Held>>,
    pub(super) notes: Notes,
    pub(super) fills: ByKey<Fill>,
    /// Budget that puts have taken while they wait for the store.
    pub(super) promised: u64,
    pub(super) usage: StoreUsage,
    /// How many of the store's rows are backups of objects in memory.
    pub(super) backups: u64,
    /// A write failed, or others have written, so `usage` may be wrong.
    pub(super) needs_recount: bool,
    /// No row expires before this, in Unix milliseconds.
    pub(super) first_expiry: u64,
    /// The count of spills when memory was last searched for cold objects.
    pub(super) spills_at_search: u64,
    evictions: Vec<(Key, ObjectEviction)>,
}

/// The `Held` and the key each sit in an `Arc`, and three allocations each have a header.
const HELD_OVERHEAD: usize = size_of::<Held>() + 2 * 16 + 3 * 16;

impl Settings {
    pub(super) fn new(name: &str) -> Self {
        let mut tier = TierSettings::default();
        tier.policy = Some(Box::new(Lru::default()));
        Self {
            name: name.to_owned(),
            budget: Budget::bytes(64 << 20),
            tier,
            time_to_live: None,
            max_store_size: u64::MAX,
            is_shared: false,
            max_staleness: None,
            listener: None,
        }
    }
}

impl State {
    pub(super) fn is_open(&self) -> bool {
        self.reservation.is_some()
    }

    pub(super) fn expect_expiry(&mut self, change: &ObjectChange<'_>) {
        if let ObjectChange::Put(.., meta) | ObjectChange::Touch(_, meta) = change {
            self.first_expiry = self.first_expiry.min(meta.expires_at.unwrap_or(u64::MAX));
        }
    }

    pub(super) fn discount(&mut self, displaced: StoreUsage) {
        self.usage.objects = self.usage.objects.saturating_sub(displaced.objects);
        self.usage.bytes = self.usage.bytes.saturating_sub(displaced.bytes);
    }
}

impl Set {
    pub(super) fn open(
        mut settings: Settings,
        store: Arc<dyn ObjectStore>,
        reservation: Reservation,
    ) -> Result<Arc<Self>> {
        if settings.is_shared && store.control().is_none() {
            let name = quote(&settings.name);
            let message = format!("the cache set {name} cannot be shared: its store keeps no log");
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        // An owner that is taken for dead loses objects, so it gets longer to answer a challenge.
        let usual = Duration::from_secs(if settings.is_shared { 1 } else { 2 });
        let lease = Lease::new(settings.max_staleness.unwrap_or(usual), store.control().is_some());
        let state =
            State { reservation: Some(reservation), first_expiry: u64::MAX, ..State::default() };
        // A policy that hears of every read keeps an order, like LRU, and no history beside it.
        let is_lean = settings.tier.policy.as_ref().is_none_or(|policy| policy.needs_every_read());
        let overhead = HELD_OVERHEAD
            + if is_lean { Memory::LRU_ENTRY_OVERHEAD } else { Memory::ENTRY_OVERHEAD };
        let set = Arc::new_cyclic(|this: &Weak<Self>| {
            let account = settings.budget.join(this.clone());
            let most = usize::try_from(settings.budget.limit() / account.cost(overhead));
            let capacity = &mut settings.tier.initial_capacity;
            *capacity = most.unwrap_or(usize::MAX).min(*capacity);
            Self {
                name: settings.name,
                store,
                is_shared: settings.is_shared,
                lease,
                account,
                state: Mutex::new(state),
                released: Condvar::new(),
                upkeep: Upkeep::default(),
                counters: Counters::default(),
                clock: settings.tier.clock.clone(),
                time_to_live: settings.time_to_live,
                time_to_idle: settings.tier.time_to_idle,
                max_store_size: settings.max_store_size,
                this: this.clone(),
                overhead,
                last_stamp: AtomicU64::new(0),
                listener: settings.listener,
                tier: Tier::new(settings.tier),
            }
        });
        let started = set.start_polling().and_then(|()| janitor::register(set.this.clone()));
        if started.is_err() {
            set.release();
            set.abandon();
        }
        started.map(|()| set)
    }

    /// The time of a use. The clock has only milliseconds, so the last digits count uses within one.
    pub(super) fn stamp(&self) -> u64 {
        let now = self.clock.unix_millis() * 1000;
        let stamp = (self.last_stamp.load(Relaxed) + 1).clamp(now, now + 999);
        self.last_stamp.store(stamp, Relaxed);
        stamp
    }

    pub(super) fn cost(&self, key: &str, held: &Held) -> u64 {
        let expires = self.time_to_idle.is_some() || held.envelope.end_of_life().is_some();
        let overhead = self.overhead + if expires { Memory::EXPIRY_OVERHEAD } else { 0 };
        self.account.cost(key.len() + held.envelope.len() + overhead)
    }

    /// The object that memory has under `key`, even if it has expired or is on its way out.
    pub(super) fn resident(&self, state: &State, key: &str) -> Option<Arc<Held>> {
        self.tier.peek(key).or_else(|| state.leaving.get(key).cloned())
    }

    /// Puts an object in the tier, in place of any other under its key.
    pub(super) fn admit(&self, state: &mut State, key: Key, held: Arc<Held>) {
        state.backups += u64::from(held.stored.get());
        let (cost, end_of_life) = (self.cost(&key, &held), held.envelope.end_of_life());
        let mut entry = NewEntry::new(key, held, cost);
        if let Some(end) = end_of_life {
            let left = Duration::from_millis(end.saturating_sub(self.clock.unix_millis()));
            entry = entry.expires_at(self.clock.now().plus(left));
        }
        let replaced = self.tier.insert(entry);
        self.forget(state, replaced.as_deref());
    }

    /// Brings the books up to date after the tier changed, and `gone` left memory.
    pub(super) fn forget(&self, state: &mut State, gone: Option<&Held>) {
        state.backups -= u64::from(gone.is_some_and(|held| held.stored.get()));
        self.account.set_used(self.tier.weight() + state.promised);
    }

    /// Empties memory, and all that refers to what was in it or in the store.
    pub(super) fn forget_all(&self, state: &mut State) {
        self.tier.clear();
        (state.notes, state.fills) = Default::default();
        (state.usage, state.backups, state.needs_recount) = Default::default();
        state.first_expiry = u64::MAX;
        self.forget(state, None);
    }

    /// Counts an eviction, and keeps it for [`Set::announce`].
    pub(super) fn record(&self, state: &mut State, key: Key, eviction: ObjectEviction) {
        let Counters { spills, evictions, .. } = &self.counters;
        if eviction == ObjectEviction::Spilled { spills } else { evictions }.add(1);
        if self.listener.is_some() {
            state.evictions.push((key, eviction));
        }
    }

    /// Tells the listener what has happened. The caller holds no lock and no claim.
    pub(super) fn announce(&self) {
        let Some(listener) = &self.listener else { return };
        let evictions = std::mem::take(&mut self.state.lock().evictions);
        for (key, eviction) in evictions {
            if catch_unwind(AssertUnwindSafe(|| listener(&key, eviction))).is_err() {
                log::error!("{:?}: the eviction listener panicked", self.name);
            }
        }
    }
}
