//! The ways that results leave the cache.

use std::sync::atomic::Ordering::SeqCst;

use daytank_memory_cache::Shed;
use daytank_memory_cache::janitor::Tidy;
use daytank_model::{Result, TableStats};

use super::Results;
use crate::coherence::{DOUBT, Member};

impl Member for Results {
    fn stats(&self) -> TableStats {
        let mut stats = self.meter.read(&self.settings.name);
        stats.rows_held = self.entries.len() as u64;
        stats.budget_used = Some(self.account.used());
        stats.lag = self.tables.lock().values().filter_map(|table| table.lease.lag()).max();
        stats
    }

    fn is_watched(&self) -> bool {
        self.settings.max_staleness.is_some()
    }

    fn forget(&self, doubted: bool) {
        if doubted {
            *self.doubted_until.lock() = self.shared.clock.now().plus(DOUBT);
        }
        self.clears.fetch_add(1, SeqCst);
        self.change(|entries| entries.clear());
    }
}

impl Shed for Results {
    fn shed(&self, amount: u64) -> Result<bool> {
        let evicted: Vec<_> = self.change(|entries| {
            let target = entries.weight().saturating_sub(amount);
            std::iter::from_fn(|| (entries.weight() > target).then(|| entries.evict())?).collect()
        });
        self.meter.totals.evictions.add(evicted.len());
        Ok(!evicted.is_empty())
    }
}

impl Tidy for Results {
    /// Reads refuse an outdated result at once. This gives its memory back.
    fn tidy(&self) {
        self.entries.begin_round(self.meter.hits.get());
        if self.entries.has_expired() {
            self.meter.totals.evictions.add(self.change(|entries| entries.take_expired()).len());
        }
        let now = self.shared.registry.now();
        let swept_at = self.swept_at.swap(now, SeqCst);
        if self.tables.lock().values().all(|table| table.group.unchanged_since(swept_at)) {
            return;
        }
        let mut outdated = Vec::new();
        self.entries.for_each(|key, entry| {
            outdated.extend((!self.is_unchanged(entry)).then(|| key.clone()))
        });
        for key in outdated {
            self.change(|entries| {
                entries
                    .peek(&key)
                    .filter(|entry| !self.is_unchanged(entry))
                    .and_then(|_| entries.remove(&key))
            });
        }
    }
}
