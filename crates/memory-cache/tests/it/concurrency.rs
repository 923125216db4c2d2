use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use daytank_memory_cache::{Adaptive, Budget, Lru, NewEntry, Tier, TierSettings};
use daytank_model::Moment;
use fastrand::Rng;

use crate::custom_tiers::{Habit, Own};
use crate::owner::{Numbers, Owner, settings};

const KEYS: u64 = 128;
const WRITERS: u64 = 2;
const READERS: u64 = 3;
const STEPS: u64 = 8_000;

#[test]
fn readers_never_see_a_replaced_value_while_writers_evict_and_resize() {
    race(Tier::new(settings(Lru::default())));
    race(Tier::new(settings(Adaptive::default())));
    for habit in [Habit::EvictsAtWill, Habit::IgnoresRemoval] {
        race(Own::new(habit).behind(settings(Adaptive::default())));
    }
}

#[test]
fn readers_find_every_entry_while_the_first_deadline_moves_them() {
    for _ in 0..20 {
        let (tier, start) = (Numbers::new(TierSettings::default()), Barrier::new(2));
        tier.insert_many((0..2_000).map(|key| NewEntry::new(key, key, 1)));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                start.wait();
                (0..2_000).for_each(|key| assert_eq!(tier.get(&key), Some(key)));
            });
            start.wait();
            tier.insert(NewEntry::new(2_000, 0, 1).expires_at(Moment::default()));
        });
        assert_eq!((tier.take_expired(), tier.clear().len()), (vec![(2_000, 0)], 2_000));
    }
}

fn race(tier: Numbers) {
    let budget = Budget::entries(100);
    let owner = Owner::of(tier, &budget);
    // Each key has one writer, whose values rise and name the key.
    let written: Vec<_> = (0..KEYS).map(AtomicU64::new).collect();
    let start = Barrier::new((WRITERS + READERS) as usize);
    let write = |writer, rng: &mut Rng, step| {
        let key = rng.u64(..KEYS / WRITERS) * WRITERS + writer;
        match rng.u8(..100) {
            0 => budget.set_limit(rng.u64(..100)).unwrap(),
            1..10 => drop(owner.change(|tier| tier.remove(&key))),
            _ => {
                owner.put(key, step * KEYS + key, 1);
                written[key as usize].store(step * KEYS + key, SeqCst);
            }
        }
    };
    let read = |key| {
        let least = written[key as usize].load(SeqCst);
        let value = owner.tier.get(&key);
        assert!(value.is_none_or(|value| value >= least && value % KEYS == key));
    };
    std::thread::scope(|scope| {
        for thread in 0..WRITERS + READERS {
            let (start, write, read) = (&start, &write, &read);
            scope.spawn(move || {
                let mut rng = Rng::with_seed(thread);
                start.wait();
                for step in 0..STEPS {
                    match thread {
                        0..WRITERS => write(thread, &mut rng, step),
                        _ => (0..8).for_each(|_| read(rng.u64(..KEYS))),
                    }
                }
            });
        }
    });
    let len = owner.tier.len();
    assert!(budget.used() <= budget.limit());
    assert_eq!((budget.used() as usize, owner.tier.ranking().len()), (len, len));
    assert_eq!(std::iter::from_fn(|| owner.tier.evict()).count(), len);
}
