//! Seeded runs of random calls against simple models.

use std::collections::BTreeMap;
use std::time::Duration;

use daytank_model::Clock;
use fastrand::Rng;

use super::{Fault, TestStore, get, put};

#[derive(Default)]
struct Model {
    /// The value, the access count and the second of expiry.
    objects: BTreeMap<String, (String, u64, u64)>,
    /// The keys in memory, least recently used first.
    memory: Vec<String>,
    limit: usize,
}

impl Model {
    fn remove(&mut self, key: &str) {
        self.objects.remove(key);
        self.memory.retain(|held| held != key);
    }

    fn put(&mut self, key: &str, value: &str, expires: u64) {
        self.remove(key);
        self.objects.insert(key.into(), (value.into(), 0, expires));
        if self.memory.len() < self.limit {
            self.memory.push(key.into());
        }
    }

    fn get(&mut self, key: &str) -> Option<String> {
        let (value, accesses, _) = self.objects.get_mut(key)?;
        *accesses += 1;
        let value = value.clone();
        self.memory.retain(|held| held != key);
        self.memory.push(key.into());
        self.shrink();
        Some(value)
    }

    fn shrink(&mut self) {
        self.memory.drain(..self.memory.len().saturating_sub(self.limit));
    }

    fn expire(&mut self, now: u64) {
        self.objects.retain(|_, (.., expires)| *expires > now);
        self.memory.retain(|key| self.objects.contains_key(key));
    }

    fn listing(&self) -> Vec<(String, u64, bool)> {
        let row = |(key, object): (&String, &(_, u64, _))| {
            (key.clone(), object.1, self.memory.contains(key))
        };
        self.objects.iter().map(row).collect()
    }
}

#[test]
fn values_tiers_and_counts_match_an_exact_lru() {
    for seed in 0..60 {
        let (mut random, store, clock) = (Rng::with_seed(seed), TestStore::new(), Clock::mock());
        let open = |limit| store.builder().max_entries(limit as u64).clock(clock.clone()).build();
        let (mut model, mut now) = (Model { limit: random.usize(..6), ..Model::default() }, 0);
        let mut cache = open(model.limit).unwrap();
        for step in 0..300 {
            let (key, value) = (random.char('a'..='h').to_string(), step.to_string());
            match random.u8(..100) {
                0..40 => assert_eq!(get(&cache, &key), model.get(&key), "seed {seed}"),
                40..62 => {
                    put(&cache, &key, &value);
                    model.put(&key, &value, u64::MAX);
                }
                62..72 => {
                    let seconds = random.u64(1..4);
                    cache
                        .put_with_time_to_live(&key, &value, Duration::from_secs(seconds))
                        .unwrap();
                    model.put(&key, &value, now + seconds);
                }
                72..80 => {
                    cache.remove(&key).unwrap();
                    model.remove(&key);
                }
                80..88 => {
                    now += 1;
                    clock.advance(Duration::from_secs(1));
                    cache.purge().unwrap();
                    model.expire(now);
                }
                88..92 => {
                    model.limit = random.usize(..6);
                    model.shrink();
                    cache.budget().set_limit(model.limit as u64).unwrap();
                }
                92..96 => cache.flush().unwrap(),
                96..99 => {
                    drop(cache);
                    cache = open(model.limit).unwrap();
                    model.memory.clear();
                }
                _ => {
                    cache.clear().unwrap();
                    model.expire(u64::MAX);
                }
            }
            let keys = cache.stats_with_keys().unwrap().keys.unwrap();
            let keys: Vec<_> = keys.into_iter().map(|k| (k.key, k.accesses, k.in_memory)).collect();
            assert_eq!(keys, model.listing(), "seed {seed}, step {step}");
            let stats = cache.stats();
            assert_eq!(
                [stats.items(), stats.in_memory, stats.budget_used].map(|count| count as usize),
                [model.objects.len(), model.memory.len(), model.memory.len()],
                "seed {seed}, step {step}"
            );
        }
    }
}

#[test]
fn under_failures_and_kills_no_replaced_value_returns_and_none_is_lost() {
    for seed in 0..60 {
        let (mut random, store) = (Rng::with_seed(seed), TestStore::new());
        let cache = store.builder().max_memory(random.u64(..3000)).build().unwrap();
        // A key has what the last write that succeeded gave it, or what a failed one tried since.
        let mut allowed: Vec<Vec<Option<String>>> = vec![vec![None]; 6];
        for step in 0..200 {
            let faults = [Some(Fault::Refuse), Some(Fault::LoseReply), None, None, None, None];
            store.fail(random.choice(faults).unwrap());
            let index = random.usize(..allowed.len());
            let (key, values) = (index.to_string(), &mut allowed[index]);
            let mut wrote = |value, is_done: bool| {
                values.retain(|_| !is_done);
                values.push(value);
            };
            match random.u8(..10) {
                0..4 => {
                    let value = format!("{step:0width$}", width = random.usize(..900));
                    wrote(Some(value.clone()), cache.put(&key, &value).is_ok());
                }
                4 => wrote(None, cache.remove(&key).is_ok()),
                5 => _ = cache.flush(),
                _ => {
                    let found = cache.get(&key);
                    assert!(found.iter().all(|found| values.contains(found)), "seed {seed}");
                }
            }
            let survivor = store.after_a_kill().builder().build().unwrap();
            let found = get(&survivor, &key);
            assert!(found.is_none() || values.contains(&found), "seed {seed}, step {step}");
        }
        store.fail(None);
        cache.purge().unwrap();
        let found = allowed.iter().enumerate().filter(|(key, values)| {
            let found = get(&cache, &key.to_string());
            assert!(values.contains(&found), "seed {seed}");
            found.is_some()
        });
        assert_eq!(found.count() as u64, cache.stats().items(), "seed {seed}");
        assert_eq!(cache.stats().store_bytes, store.rows().bytes, "seed {seed}");
    }
}
