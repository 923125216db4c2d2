use std::sync::Arc;

use super::ensure;
use crate::{MemoryTier, Result, TierEntry};

const HASHES: u64 = 4_096;
const THREADS: u64 = 4;
const WEIGHTS: [u64; 5] = [1, 1, 1, 300, 1 << 20];

/// A tier that defers its drops may still have this many entries waiting after `maintain`.
const LINGERING: usize = 512;

/// Checks that an empty tier gives back only the latest entry under each hash, from several threads,
/// and drops the entries that it no longer gives. It does not judge what the tier chooses to keep.
pub fn check_memory_tier(tier: &dyn MemoryTier) -> Result<()> {
    let run = Run { tier, alive: Arc::new(()) };
    run.change_each((0..HASHES).map(spread))?;
    std::thread::scope(|scope| {
        let own = |thread| (thread..HASHES).step_by(THREADS as usize).map(spread);
        let run = &run;
        let threads: Vec<_> =
            (0..THREADS).map(|thread| scope.spawn(move || run.change_each(own(thread)))).collect();
        threads.into_iter().try_for_each(|thread| {
            thread.join().unwrap_or_else(|_| ensure(false, "no call panics"))
        })
    })?;

    tier.maintain();
    let held = (0..HASHES).filter_map(|number| tier.get(spread(number))).count();
    ensure(run.alive() <= held + LINGERING, "an evicted or replaced entry is dropped")?;
    (0..HASHES).for_each(|number| tier.remove(spread(number)));
    tier.maintain();
    ensure(run.alive() <= LINGERING, "a removed entry is dropped")
}

struct Run<'t> {
    tier: &'t dyn MemoryTier,
    /// Every entry has a clone.
    alive: Arc<()>,
}

struct Probe {
    hash: u64,
    version: usize,
    _alive: Arc<()>,
}

impl Run<'_> {
    fn change_each(&self, hashes: impl Iterator<Item = u64>) -> Result<()> {
        for (step, hash) in hashes.enumerate() {
            self.version(hash)?;
            for version in [step, step + 1] {
                self.insert(hash, version);
                let is_latest = self.version(hash)?.is_none_or(|found| found == version);
                ensure(is_latest, "an insertion displaces the entry before, even if refused")?;
            }
            self.tier.remove(hash);
            ensure(self.version(hash)?.is_none(), "a removed entry is gone")?;
            self.tier.remove(hash);
            self.insert(hash, step + 2);
        }
        Ok(())
    }

    fn insert(&self, hash: u64, version: usize) {
        let probe = Probe { hash, version, _alive: self.alive.clone() };
        self.tier.insert(hash, TierEntry::new(Arc::new(probe), WEIGHTS[version % WEIGHTS.len()]));
    }

    fn version(&self, hash: u64) -> Result<Option<usize>> {
        let Some(entry) = self.tier.get(hash) else { return Ok(None) };
        let probe = entry.contents::<Probe>().filter(|probe| probe.hash == hash);
        ensure(probe.is_some(), "an entry is found only under its own hash")?;
        Ok(probe.map(|probe| probe.version))
    }

    fn alive(&self) -> usize {
        Arc::strong_count(&self.alive) - 1
    }
}

/// Gives distinct hashes, many of which agree in their low or their high half.
fn spread(number: u64) -> u64 {
    (number % 64) << 58 | (number / 64)
}
