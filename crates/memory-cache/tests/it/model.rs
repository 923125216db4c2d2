//! Seeded runs of every operation, beside a list that does the same the slow way.

use std::time::Duration;

use daytank_memory_cache::{Adaptive, Lru, NewEntry, Tier, TierSettings};
use daytank_model::Clock;
use fastrand::Rng;

use crate::custom_tiers::{Own, habits};
use crate::owner::{Numbers, settings};

const LIFE: u64 = 60;
const IDLE: u64 = 35;

struct Held {
    key: u64,
    value: u64,
    weight: u64,
    born: u64,
    used: u64,
}

struct Run {
    tier: Numbers,
    /// Least recently used first.
    model: Vec<Held>,
    is_lru: bool,
    has_policy: bool,
    expires: bool,
    clock: Clock,
    now: u64,
    rng: Rng,
}

#[test]
fn a_tier_behaves_as_its_model() {
    (0..12).for_each(|seed| check(seed, true, Tier::new));
}

#[test]
fn a_tier_without_expiry_behaves_as_its_model() {
    (0..3).for_each(|seed| check(seed, false, Tier::new));
}

#[test]
fn whatever_a_users_tier_does_no_entry_is_lost_or_outdated() {
    for (seed, habit) in (1..).step_by(3).zip(habits()) {
        check(seed, seed % 2 == 0, |settings| Own::new(habit).behind(settings));
    }
}

fn check(seed: u64, expires: bool, new_tier: impl FnOnce(TierSettings) -> Numbers) {
    let mut settings = match seed % 3 {
        0 => settings(Lru::default()),
        1 => settings(Adaptive::default()),
        _ => TierSettings::default(),
    };
    let (clock, has_policy) = (Clock::mock(), settings.policy.is_some());
    settings.time_to_live = expires.then_some(Duration::from_secs(LIFE));
    settings.time_to_idle = expires.then_some(Duration::from_secs(IDLE));
    settings.clock = clock.clone();
    let (tier, rng, is_lru) = (new_tier(settings), Rng::with_seed(seed), seed.is_multiple_of(3));
    let mut run = Run { tier, model: Vec::new(), is_lru, has_policy, expires, clock, now: 0, rng };
    println!("seed {seed}");
    for _ in 0..4_000 {
        run.step();
        run.compare();
    }
}

impl Held {
    fn is_alive(&self, now: u64) -> bool {
        now < self.born + LIFE && now < self.used + IDLE
    }
}

impl Run {
    fn step(&mut self) {
        let key = self.rng.u64(..200);
        match self.rng.u32(..1_000) {
            0..350 => self.get(key),
            350..700 => {
                let (entry, old) = self.put(key);
                assert_eq!(self.tier.insert(entry), old);
            }
            700..730 => {
                let (entries, old): (Vec<_>, Vec<_>) =
                    (0..12).map(|offset| self.put(key + offset % 10)).unzip();
                assert_eq!(
                    sorted(self.tier.insert_many(entries)),
                    sorted(old.into_iter().flatten())
                );
            }
            730..800 => assert_eq!(self.tier.remove(&key), self.take(key).map(|held| held.value)),
            800..900 => self.evict(),
            900..905 => (0..100).for_each(|_| self.evict()),
            905..980 => {
                self.now += u64::from(self.expires);
                self.clock.advance(Duration::from_secs(1));
            }
            980..999 => {
                let dead = self.model.extract_if(.., |held| !held.is_alive(self.now));
                let dead = sorted(dead.map(|held| (held.key, held.value)));
                assert!(dead.is_empty() || self.tier.has_expired());
                assert_eq!(sorted(self.tier.take_expired()), dead);
            }
            _ => {
                assert_eq!(sorted(self.tier.clear()), sorted(self.model.drain(..).map(|h| h.value)))
            }
        }
    }

    fn get(&mut self, key: u64) {
        let alive = self.model.iter().position(|held| held.key == key && held.is_alive(self.now));
        assert_eq!(self.tier.get(&key), alive.map(|index| self.model[index].value));
        if let Some(index) = alive {
            let held = self.model.remove(index);
            self.model.push(Held { used: self.now, ..held });
        }
    }

    /// Changes the model, and returns the entry for the tier with the value that it should replace.
    fn put(&mut self, key: u64) -> (NewEntry<u64, u64>, Option<u64>) {
        let (value, weight) = (self.rng.u64(..), self.rng.u64(..100));
        let old = self.take(key).map(|held| held.value);
        self.model.push(Held { key, value, weight, born: self.now, used: self.now });
        (NewEntry::new(key, value, weight), old)
    }

    fn evict(&mut self) {
        let victim = self.tier.evict();
        assert_eq!(victim.is_some(), self.has_policy && !self.model.is_empty());
        if let Some((key, value)) = victim {
            assert!(!self.is_lru || key == self.model[0].key);
            assert_eq!(self.take(key).map(|held| held.value), Some(value));
        }
    }

    fn take(&mut self, key: u64) -> Option<Held> {
        let index = self.model.iter().position(|held| held.key == key)?;
        Some(self.model.remove(index))
    }

    fn compare(&mut self) {
        assert_eq!(self.tier.len(), self.model.len());
        if self.has_policy {
            assert_eq!(self.tier.weight(), self.model.iter().map(|held| held.weight).sum::<u64>());
        }
        if self.rng.u8(..20) == 0 {
            let mut entries = Vec::new();
            self.tier.for_each(|&key, &value| entries.push((key, value)));
            assert_eq!(sorted(entries), sorted(self.model.iter().map(|h| (h.key, h.value))));
            let keys = self.model.iter().map(|held| held.key).filter(|_| self.has_policy);
            assert_eq!(sorted(self.tier.ranking()), sorted(keys));
        }
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}
