mod monitor;

use std::cmp::Reverse;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use daytank_model::{Clock, Result};
use parking_lot::Mutex;

use self::monitor::Monitor;

/// A limit on memory, for one cache or for several. Clones are the same budget.
///
/// When caches that share it need room, the one that holds most gives way first.
/// [`AvailableMemory`](crate::AvailableMemory) makes one whose limit follows the system's memory.
#[derive(Clone)]
pub struct Budget(Arc<Shared>);

/// What a [`Budget`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unit {
    /// Bytes of memory.
    Bytes,
    /// Rows or objects.
    Entries,
}

/// A cache that can give memory back to its budget.
pub trait Shed: Send + Sync {
    /// Frees about `amount` of the budget's unit, lowers its [`Account`], and says whether it freed
    /// anything. The caller holds no lock.
    fn shed(&self, amount: u64) -> Result<bool>;
}

/// One cache's share of a [`Budget`]. Dropping it gives the share back.
#[derive(Debug)]
pub struct Account {
    budget: Budget,
    used: Arc<AtomicU64>,
}

struct Shared {
    unit: Unit,
    /// The limit that the user has set.
    ceiling: AtomicU64,
    /// The limit that the monitor has set.
    allowance: AtomicU64,
    used: AtomicU64,
    members: Mutex<Vec<Member>>,
    monitor: OnceLock<Monitor>,
}

#[derive(Clone)]
struct Member {
    used: Arc<AtomicU64>,
    cache: Weak<dyn Shed>,
}

impl Budget {
    /// A budget of this many bytes.
    pub fn bytes(limit: u64) -> Self {
        Self::new(Unit::Bytes, limit)
    }

    /// A budget of this many rows or objects.
    pub fn entries(limit: u64) -> Self {
        Self::new(Unit::Entries, limit)
    }

    /// A budget of bytes that asks `allow` for its limit each `period`, telling it what is used.
    pub(crate) fn following(
        ceiling: u64,
        period: Duration,
        clock: Clock,
        mut allow: impl FnMut(u64) -> Result<u64> + Send + 'static,
    ) -> Result<Self> {
        let budget = Self::bytes(ceiling);
        budget.0.allowance.store(allow(0)?, SeqCst);
        let (shared, mut was_failing) = (Arc::downgrade(&budget.0), false);
        let monitor = Monitor::start(period, clock, move || {
            let Some(budget) = shared.upgrade().map(Self) else { return };
            let outcome = allow(budget.used()).and_then(|allowance| {
                budget.0.allowance.store(allowance, SeqCst);
                budget.enforce()
            });
            if let (false, Err(error)) = (was_failing, &outcome) {
                log::error!("a budget cannot follow the available memory: {}", error.chain());
            }
            was_failing = outcome.is_err();
        })?;
        budget.0.monitor.get_or_init(|| monitor);
        Ok(budget)
    }

    fn new(unit: Unit, limit: u64) -> Self {
        let (ceiling, allowance) = (AtomicU64::new(limit), AtomicU64::new(u64::MAX));
        let (used, members, monitor) = Default::default();
        Self(Arc::new(Shared { unit, ceiling, allowance, used, members, monitor }))
    }

    /// What the budget counts.
    #[inline]
    pub fn unit(&self) -> Unit {
        self.0.unit
    }

    /// The limit.
    #[inline]
    pub fn limit(&self) -> u64 {
        self.0.ceiling.load(SeqCst).min(self.0.allowance.load(SeqCst))
    }

    /// What its caches hold together.
    #[inline]
    pub fn used(&self) -> u64 {
        self.0.used.load(SeqCst)
    }

    /// Changes the limit, and shrinks the caches to fit before it returns. For a budget that follows
    /// the available memory, this is the most that it grows to.
    ///
    /// # Errors
    /// An object cache could not move objects to its store. It keeps them, and the new limit stands.
    pub fn set_limit(&self, limit: u64) -> Result<()> {
        self.0.ceiling.store(limit, SeqCst);
        self.enforce()
    }

    /// Opens an account for a cache, which the budget will ask to shed when it is over its limit.
    #[doc(hidden)]
    pub fn join(&self, cache: Weak<dyn Shed>) -> Account {
        let used = Arc::new(AtomicU64::new(0));
        self.0.members.lock().push(Member { used: used.clone(), cache });
        Account { budget: self.clone(), used }
    }

    fn enforce(&self) -> Result<()> {
        while self.used() > self.limit() {
            if !self.shed_once()? {
                break;
            }
        }
        Ok(())
    }

    /// Asks the largest member that can give something up. One that fails does not shield the rest.
    fn shed_once(&self) -> Result<bool> {
        // Small steps keep a large cut from falling on one member alone.
        let step = self.used().saturating_sub(self.limit()).min(self.used() / 16 + 1);
        let listed = self.0.members.lock();
        if let [only] = &listed[..] {
            let cache = only.cache.upgrade();
            drop(listed);
            return cache.map_or(Ok(false), |cache| cache.shed(step));
        }
        let mut members = listed.clone();
        drop(listed);
        members.sort_by_cached_key(|member| Reverse(member.used.load(SeqCst)));
        let mut outcome = Ok(false);
        for cache in members.iter().filter_map(|member| member.cache.upgrade()) {
            match cache.shed(step) {
                Ok(true) => return Ok(true),
                Ok(false) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}

impl Account {
    /// The budget that this is a share of.
    #[inline]
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// The cost of one entry of this many bytes, in the budget's unit.
    pub fn cost(&self, bytes: usize) -> u64 {
        match self.budget.unit() {
            Unit::Bytes => bytes as u64,
            Unit::Entries => 1,
        }
    }

    /// What this cache holds.
    #[inline]
    pub fn used(&self) -> u64 {
        self.used.load(SeqCst)
    }

    /// What the budget has left.
    pub fn room(&self) -> u64 {
        self.budget.limit().saturating_sub(self.budget.used())
    }

    /// Records what this cache holds now. The owner calls it under the lock that guards its entries.
    pub fn set_used(&self, used: u64) {
        if self.used() != used {
            let before = self.used.swap(used, SeqCst);
            self.budget.0.used.fetch_add(used.wrapping_sub(before), SeqCst);
        }
    }

    /// Makes the budget's caches shed until it is within its limit. Call it with no lock held.
    pub fn enforce(&self) -> Result<()> {
        self.budget.enforce()
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.set_used(0);
        self.budget.0.members.lock().retain(|member| !Arc::ptr_eq(&member.used, &self.used));
    }
}

impl fmt::Debug for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Budget({} of {} {:?})", self.used(), self.limit(), self.unit())
    }
}
