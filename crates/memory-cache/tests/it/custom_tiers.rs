//! A user's own memory tier, sound or not.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use daytank_memory_cache::{Lru, NewEntry, Tier, TierSettings};
use daytank_model::{MemoryTier, TierEntry, check_memory_tier};
use parking_lot::Mutex;

use crate::owner::{Numbers, settings};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Habit {
    KeepsAll,
    RefusesAll,
    EvictsAtWill,
    IgnoresRemoval,
    KeepsTheFirst,
    ConfusesHashes,
    Hoards,
    Panics,
}

const SOUND: [Habit; 3] = [Habit::KeepsAll, Habit::RefusesAll, Habit::EvictsAtWill];
const FAULTY: [Habit; 4] =
    [Habit::IgnoresRemoval, Habit::KeepsTheFirst, Habit::ConfusesHashes, Habit::Hoards];

pub(crate) fn habits() -> impl Iterator<Item = Habit> {
    SOUND.into_iter().chain(FAULTY)
}

/// Clones are the same tier.
#[derive(Clone)]
pub(crate) struct Own {
    habit: Habit,
    entries: Arc<Mutex<HashMap<u64, TierEntry>>>,
    hoard: Arc<Mutex<Vec<TierEntry>>>,
    hits: Arc<AtomicUsize>,
}

impl Own {
    pub(crate) fn new(habit: Habit) -> Self {
        Self { habit, entries: Arc::default(), hoard: Arc::default(), hits: Arc::default() }
    }

    pub(crate) fn behind(&self, settings: TierSettings) -> Numbers {
        Tier::with_custom(settings, Some(Box::new(self.clone())))
    }

    fn place(&self, hash: u64) -> u64 {
        assert_ne!(self.habit, Habit::Panics);
        if self.habit == Habit::ConfusesHashes { hash % 8 } else { hash }
    }
}

impl MemoryTier for Own {
    fn get(&self, hash: u64) -> Option<TierEntry> {
        let found = self.entries.lock().get(&self.place(hash)).cloned();
        if self.habit == Habit::EvictsAtWill && fastrand::u8(..4) == 0 {
            self.entries.lock().retain(|_, _| fastrand::u8(..50) > 0);
        }
        found.inspect(|_| _ = self.hits.fetch_add(1, SeqCst))
    }

    fn insert(&self, hash: u64, entry: TierEntry) {
        let (place, mut entries) = (self.place(hash), self.entries.lock());
        self.hoard.lock().extend((self.habit == Habit::Hoards).then(|| entry.clone()));
        match self.habit {
            Habit::RefusesAll => {}
            Habit::KeepsTheFirst => drop(entries.entry(place).or_insert(entry)),
            _ => drop(entries.insert(place, entry)),
        }
    }

    fn remove(&self, hash: u64) {
        if self.habit != Habit::IgnoresRemoval {
            self.entries.lock().remove(&self.place(hash));
        }
    }
}

fn evict_dropped(tier: &Numbers) -> Vec<(u64, u64)> {
    let mut evicted =
        Vec::from_iter(std::iter::from_fn(|| tier.must_evict().then(|| tier.evict())?));
    evicted.sort();
    evicted
}

#[test]
fn the_suite_passes_sound_tiers_and_finds_each_fault() {
    for habit in habits() {
        let outcome = check_memory_tier(&Own::new(habit));
        assert_eq!(outcome.is_ok(), SOUND.contains(&habit), "{habit:?}: {outcome:?}");
    }
}

#[test]
fn it_serves_the_hits_and_hears_of_each_entry_that_leaves() {
    let own = Own::new(Habit::KeepsAll);
    let tier = own.behind(settings(Lru::default()));
    tier.insert_many((0..4).map(|key| NewEntry::new(key, key, 7)));
    assert!(own.entries.lock().values().map(TierEntry::weight).eq([7; 4]));
    assert_eq!((tier.get(&0), tier.get(&9), own.hits.load(SeqCst)), (Some(0), None, 1));
    assert_eq!((tier.evict(), tier.remove(&2)), (Some((1, 1)), Some(2)));
    assert_eq!(own.entries.lock().len(), 2);
    tier.clear();
    assert!(own.entries.lock().is_empty() && !tier.must_evict());
}

#[test]
fn what_it_drops_stays_readable_until_the_owner_evicts_it() {
    let own = Own::new(Habit::KeepsAll);
    let tier = own.behind(settings(Lru::default()));
    tier.insert_many((0..4).map(|key| NewEntry::new(key, key, 1)));
    assert!(!tier.must_evict());
    own.entries.lock().clear();
    assert_eq!((tier.get(&0), tier.peek(&0)), (Some(0), Some(0)));
    tier.insert(NewEntry::new(1, 11, 1));
    tier.remove(&2);
    assert_eq!(evict_dropped(&tier), [(0, 0), (3, 3)]);
    assert_eq!((tier.len(), tier.weight(), tier.get(&1)), (1, 1, Some(11)));
}

#[test]
fn a_panic_counts_as_a_refusal() {
    let tier = Own::new(Habit::Panics).behind(settings(Lru::default()));
    tier.insert(NewEntry::new(1, 10, 1));
    assert_eq!((tier.insert(NewEntry::new(1, 11, 1)), tier.get(&1)), (Some(10), Some(11)));
    assert_eq!(evict_dropped(&tier), [(1, 11)]);
}
