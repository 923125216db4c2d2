//! What the tests share: the least that a cache built on a tier does.

use std::sync::{Arc, Weak};

use daytank_memory_cache::{Account, Budget, NewEntry, Shed, Tier, TierSettings};
use daytank_model::{EvictionPolicy, Result};
use parking_lot::Mutex;

pub(crate) type Numbers = Tier<u64, u64>;

pub(crate) struct Owner {
    pub(crate) tier: Numbers,
    account: Account,
    writing: Mutex<()>,
}

pub(crate) fn settings(policy: impl EvictionPolicy) -> TierSettings {
    let mut settings = TierSettings::default();
    settings.policy = Some(Box::new(policy));
    settings
}

/// Reads `key`, and on a miss puts it in and evicts down to `limit`. Says whether it was a hit.
pub(crate) fn read(tier: &Numbers, key: u64, weight: u64, limit: u64) -> bool {
    let is_hit = tier.get(&key).is_some();
    if !is_hit {
        tier.insert(NewEntry::new(key, key, weight));
        shrink(tier, limit);
    }
    is_hit
}

pub(crate) fn shrink(tier: &Numbers, limit: u64) {
    while tier.weight() > limit {
        tier.evict().expect("a tier with weight has a victim");
    }
}

impl Owner {
    pub(crate) fn new(settings: TierSettings, budget: &Budget) -> Arc<Self> {
        Self::of(Tier::new(settings), budget)
    }

    pub(crate) fn of(tier: Numbers, budget: &Budget) -> Arc<Self> {
        Arc::new_cyclic(|owner: &Weak<Self>| Self {
            tier,
            account: budget.join(owner.clone()),
            writing: Mutex::new(()),
        })
    }

    pub(crate) fn put(&self, key: u64, value: u64, weight: u64) {
        self.change(|tier| tier.insert(NewEntry::new(key, value, weight)));
        self.account.enforce().unwrap();
    }

    pub(crate) fn change<T>(&self, change: impl FnOnce(&Numbers) -> T) -> T {
        let _writing = self.writing.lock();
        let result = change(&self.tier);
        self.account.set_used(self.tier.weight());
        result
    }
}

impl Shed for Owner {
    fn shed(&self, amount: u64) -> Result<bool> {
        self.change(|tier| {
            let before = tier.weight();
            shrink(tier, before.saturating_sub(amount));
            Ok(tier.weight() < before)
        })
    }
}
