use std::collections::BTreeMap;

use daytank_memory_cache::Counter;
use daytank_model::{KeyStats, ObjectStats, Result};

use super::held::has_expired;
use super::set::Set;

#[derive(Default)]
pub(super) struct Counters {
    pub(super) memory_hits: Counter,
    pub(super) store_hits: Counter,
    pub(super) misses: Counter,
    pub(super) spills: Counter,
    pub(super) evictions: Counter,
}

impl Counters {
    pub(super) fn reset(&self) {
        let Self { memory_hits, store_hits, misses, spills, evictions } = self;
        [memory_hits, store_hits, misses, spills, evictions].into_iter().for_each(Counter::reset);
    }
}

impl Set {
    pub(super) fn totals(&self) -> ObjectStats {
        let mut stats = ObjectStats::default();
        stats.name.clone_from(&self.name);
        stats.memory_hits = self.counters.memory_hits.get();
        stats.store_hits = self.counters.store_hits.get();
        stats.misses = self.counters.misses.get();
        stats.spills = self.counters.spills.get();
        stats.evictions = self.counters.evictions.get();
        let state = self.state.lock();
        stats.in_memory = (self.tier.len() + state.leaving.len()) as u64;
        stats.in_store = state.usage.objects.saturating_sub(state.backups);
        stats.store_bytes = state.usage.bytes;
        stats.budget_used = self.account.used();
        stats
    }

    /// The totals, with the live objects listed and counted.
    pub(super) fn listing(&self) -> Result<ObjectStats> {
        self.ensure_lease()?;
        let _claim = self.enter()?;
        // Memory comes first: an object that leaves it meanwhile is in the store by then.
        let mut objects = BTreeMap::new();
        let state = self.state.lock();
        let notes: BTreeMap<_, _> =
            state.notes.iter().map(|(key, meta)| (key.clone(), *meta)).collect();
        let mut add = |key: &str, meta| _ = objects.insert(key.to_owned(), (meta, true));
        self.tier.for_each(|key, held| add(key, held.meta(self.time_to_idle)));
        state.leaving.iter().for_each(|(key, held)| add(key, held.meta(self.time_to_idle)));
        drop(state);
        self.store.scan(&self.name, &mut |row| {
            let meta = notes.get(&*row.key).copied().unwrap_or(row.meta);
            objects.entry(row.key).or_insert((meta, false));
        })?;

        let now = self.clock.unix_millis();
        let keys: Vec<_> = objects
            .into_iter()
            .filter(|(_, (meta, _))| !has_expired(*meta, now))
            .map(|(key, (meta, in_memory))| KeyStats::new(key, meta.accesses, in_memory))
            .collect();
        let mut stats = self.totals();
        stats.in_memory = keys.iter().filter(|key| key.in_memory).count() as u64;
        stats.in_store = keys.len() as u64 - stats.in_memory;
        stats.keys = Some(keys);
        Ok(stats)
    }
}
