//! What the adaptive policy keeps. Hashes are seeded anew for each tier, so the bounds leave slack.

use daytank_memory_cache::{Adaptive, Lru, NewEntry, Tier};
use fastrand::Rng;

use crate::owner::{Numbers, read, settings, shrink};

const CAPACITY: u64 = 300;

fn adaptive() -> Numbers {
    Tier::new(settings(Adaptive::default()))
}

fn hit_ratio(tier: &Numbers, limit: u64, keys: impl IntoIterator<Item = u64>) -> f64 {
    let hits: Vec<_> = keys.into_iter().map(|key| read(tier, key, 1, limit)).collect();
    hits.iter().filter(|&&is_hit| is_hit).count() as f64 / hits.len() as f64
}

fn cycle(first: u64, length: u64, passes: u64) -> impl Iterator<Item = u64> {
    (0..length * passes).map(move |step| first + step % length)
}

/// Keys that are popular for a while and then never read again, which suits LRU best.
fn drift(first: u64) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(first);
    (0..30_000).map(move |step| first + step / 8 + rng.u64(..CAPACITY - 50))
}

/// A full tier whose 200 favourites, the keys from 0, were read among keys that never return.
fn warm() -> Numbers {
    let tier = adaptive();
    let keys = cycle(0, 200, 20).zip(1 << 20..).flat_map(|(hot, cold)| [hot, cold]);
    hit_ratio(&tier, CAPACITY, keys);
    tier
}

fn favourites(tier: &Numbers) -> usize {
    (0..200).filter_map(|key| tier.peek(&key)).count()
}

#[test]
fn a_scan_leaves_the_favourites() {
    let tier = warm();
    hit_ratio(&tier, CAPACITY, 1_000..20_000);
    assert!(favourites(&tier) >= 195, "{}", favourites(&tier));
}

#[test]
fn a_scan_in_batches_leaves_the_favourites() {
    let tier = warm();
    for batch in 1..20 {
        tier.insert_many((0..500).map(|key| NewEntry::new(batch * 1_000 + key, 0, 1)));
        shrink(&tier, CAPACITY);
    }
    assert!(favourites(&tier) >= 195, "{}", favourites(&tier));
}

#[test]
fn an_entry_heavier_than_the_budget_displaces_next_to_nothing() {
    let tier = warm();
    read(&tier, 1_000, 2 * CAPACITY, CAPACITY);
    assert_eq!(tier.peek(&1_000), None);
    assert!(tier.len() >= 280, "{}", tier.len());
}

#[test]
fn a_shrinking_budget_takes_the_favourites_last() {
    let tier = warm();
    shrink(&tier, 220);
    assert!(favourites(&tier) >= 175, "{}", favourites(&tier));
}

#[test]
fn a_loop_keeps_the_part_that_fits() {
    for length in [310, 600, 3_000] {
        let ratio = hit_ratio(&adaptive(), CAPACITY, cycle(0, length, 10));
        let best = 0.9 * CAPACITY as f64 / length as f64;
        assert!(ratio > 0.97 * best, "{ratio} of {best} on a loop of {length}");
    }
}

#[test]
fn a_growing_budget_is_put_to_use() {
    let tier = adaptive();
    hit_ratio(&tier, CAPACITY, cycle(0, 1_000, 4));
    hit_ratio(&tier, 800, cycle(0, 1_000, 2));
    let ratio = hit_ratio(&tier, 800, cycle(0, 1_000, 4));
    assert!(ratio > 0.77, "{ratio}");
}

#[test]
fn it_follows_traffic_from_recency_to_loops_and_back() {
    let (tier, lru) = (adaptive(), Tier::new(settings(Lru::default())));
    for first in [1 << 20, 2 << 20] {
        let gap =
            hit_ratio(&tier, CAPACITY, drift(first)) - hit_ratio(&lru, CAPACITY, drift(first));
        assert!(gap > -0.025, "{gap}");
        hit_ratio(&tier, CAPACITY, cycle(first << 8, 600, 20));
        let ratio = hit_ratio(&tier, CAPACITY, cycle(first << 8, 600, 5));
        assert!(ratio > 0.45, "{ratio}");
    }
}

#[test]
fn of_keys_read_equally_often_the_light_ones_stay() {
    let (tier, mut rng) = (adaptive(), Rng::with_seed(1));
    for _ in 0..20_000 {
        let key = rng.u64(..400);
        read(&tier, key, if key < 200 { 10 } else { 200 }, 4_000);
    }
    assert!(favourites(&tier) >= 190, "{}", favourites(&tier));
}
