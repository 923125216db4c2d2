//! Each cache's hits on a trace, when every miss puts its key in.

use daytank_memory_cache::{NewEntry, Tier, TierSettings};
use daytank_model::EvictionPolicy;

pub(super) fn tier<P: EvictionPolicy + Default>(keys: &[u64], capacity: usize) -> usize {
    let mut settings = TierSettings::default();
    settings.policy = Some(Box::new(P::default()));
    let tier = Tier::new(settings);
    let fill = |key| {
        tier.insert(NewEntry::new(key, (), 1));
        if tier.len() > capacity {
            tier.evict();
        }
    };
    replay(keys, |key| tier.get(key), fill)
}

pub(super) fn quick_cache(keys: &[u64], capacity: usize) -> usize {
    let cache = quick_cache::sync::Cache::new(capacity);
    replay(keys, |key| cache.get(key), |key| cache.insert(key, ()))
}

/// moka is left to run its own upkeep, between runs of which it holds more than its capacity.
/// Forcing upkeep after each insertion would cost it many points on the real traces.
pub(super) fn moka(keys: &[u64], capacity: usize) -> usize {
    let cache = moka::sync::Cache::new(capacity as u64);
    replay(keys, |key| cache.get(key), |key| cache.insert(key, ()))
}

fn replay(keys: &[u64], get: impl Fn(&u64) -> Option<()>, fill: impl Fn(u64)) -> usize {
    let mut hits = 0;
    for key in keys {
        match get(key) {
            Some(()) => hits += 1,
            None => fill(*key),
        }
    }
    hits
}
