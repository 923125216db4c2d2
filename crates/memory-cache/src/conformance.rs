//! The conformance suite of [`EvictionPolicy`].

use std::collections::BTreeSet;

use daytank_model::{EntryId, Error, ErrorKind, EvictionPolicy, Result};
use fastrand::Rng;

/// Tests a policy against the contract of [`EvictionPolicy`], and names the first rule that it
/// breaks. It calls `new_policy` for an empty policy several times, and drives each with a seeded mix
/// of calls. It does not judge how well the policy chooses.
///
/// ```
/// daytank_memory_cache::check_policy(daytank_memory_cache::Lru::default)?;
/// # Ok::<(), daytank_model::Error>(())
/// ```
pub fn check_policy<P: EvictionPolicy>(mut new_policy: impl FnMut() -> P) -> Result<()> {
    for (seed, capacity) in [0, 1, 2, 7, 60, 400].into_iter().enumerate() {
        let rng = Rng::with_seed(seed as u64);
        let mut run = Run { policy: new_policy(), held: Vec::new(), free: Vec::new(), rng };
        run.evict_down_to(0)?;
        // The budget shrinks, grows, and at last empties the policy, which must then work again.
        for capacity in [capacity, capacity / 4, capacity * 2, 0, capacity] {
            run.evict_down_to(capacity)?;
            run.renumber();
            for _ in 0..4 * capacity + 50 {
                run.step(capacity)?;
            }
            run.check_ranking()?;
        }
        run.evict_down_to(0)?;
    }
    Ok(())
}

/// A stand-in for the cache.
struct Run<P> {
    policy: P,
    /// Each entry with the hash of its key.
    held: Vec<(EntryId, u64)>,
    free: Vec<EntryId>,
    rng: Rng,
}

const WEIGHTS: [u64; 8] = [0, 1, 1, 1, 90, 1_000, 1 << 20, 1 << 40];

impl<P: EvictionPolicy> Run<P> {
    fn step(&mut self, capacity: usize) -> Result<()> {
        let action = self.rng.u8(..10);
        if self.held.is_empty() || action < 4 {
            // Caches may put in a batch before they evict.
            let batch = if action == 0 { 5 } else { 1 };
            (0..batch).for_each(|_| self.insert(capacity));
            return self.evict_down_to(capacity);
        }
        let position = self.rng.usize(..self.held.len());
        let (entry, hash) = self.held[position];
        match action {
            4 => self.policy.replace(entry, hash, WEIGHTS[self.rng.usize(..WEIGHTS.len())]),
            5 => {
                self.policy.remove(entry);
                self.forget(position);
            }
            _ => self.policy.access(entry),
        }
        Ok(())
    }

    /// Draws from few hashes, so that keys come back and some collide.
    fn insert(&mut self, capacity: usize) {
        let entry = self.free.pop().unwrap_or(EntryId::new(self.held.len() as u32));
        let hash = self.rng.u64(..3 * capacity as u64 + 2).wrapping_neg();
        self.policy.insert(entry, hash, WEIGHTS[self.rng.usize(..WEIGHTS.len())]);
        self.held.push((entry, hash));
    }

    fn evict_down_to(&mut self, capacity: usize) -> Result<()> {
        while self.held.len() > capacity {
            let victim = self.policy.evict().ok_or_else(|| broken("evict names an entry"))?;
            let position = self.held.iter().position(|&(entry, _)| entry == victim);
            self.forget(position.ok_or_else(|| broken("evict names only held entries"))?);
        }
        if self.held.is_empty() && self.policy.evict().is_some() {
            return Err(broken("evict names nothing when nothing is held"));
        }
        Ok(())
    }

    fn forget(&mut self, position: usize) {
        self.free.push(self.held.swap_remove(position).0);
    }

    fn renumber(&mut self) {
        let len = self.held.len();
        let holes = self.free.iter().copied().filter(|hole| hole.index() < len);
        let high = self.held.iter_mut().map(|(entry, _)| entry).filter(|e| e.index() >= len);
        let plan: Vec<_> = high.zip(holes).collect();
        let moves: Vec<_> = plan.iter().map(|(from, to)| (**from, *to)).collect();
        if self.policy.renumber(&moves, len) {
            plan.into_iter().for_each(|(entry, to)| *entry = to);
            self.free.clear();
        }
    }

    fn check_ranking(&self) -> Result<()> {
        let ranking = self.policy.ranking();
        let ranked: BTreeSet<_> = ranking.iter().copied().collect();
        let held: BTreeSet<_> = self.held.iter().map(|&(entry, _)| entry).collect();
        if ranking.is_empty() || (ranked == held && ranking.len() == held.len()) {
            return Ok(());
        }
        Err(broken("a ranking is empty or lists each held entry once"))
    }
}

fn broken(rule: &str) -> Error {
    Error::new(ErrorKind::InvalidArgument, format!("the policy breaks the rule that {rule}"))
}
