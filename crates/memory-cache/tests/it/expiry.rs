use std::time::Duration;

use daytank_memory_cache::{Lru, NewEntry, Tier, TierSettings};
use daytank_model::Clock;

use crate::owner::{Numbers, settings};

const SECOND: Duration = Duration::from_secs(1);

/// A tier without a policy that holds key 1.
fn expiring(live: Option<u32>, idle: Option<u32>) -> (Numbers, Clock) {
    let clock = Clock::mock();
    let mut settings = TierSettings::default();
    settings.time_to_live = live.map(|seconds| seconds * SECOND);
    settings.time_to_idle = idle.map(|seconds| seconds * SECOND);
    settings.clock = clock.clone();
    let tier = Tier::new(settings);
    tier.insert(NewEntry::new(1, 10, 1));
    (tier, clock)
}

/// Reads key 1 once a second, and counts the hits before the first miss, up to 100.
fn hits_in_a_row(tier: &Numbers, clock: &Clock) -> usize {
    let is_hit = |_: &u32| {
        clock.advance(SECOND);
        tier.take_expired();
        tier.get(&1).is_some()
    };
    (0..100).take_while(is_hit).count()
}

#[test]
fn time_to_live_runs_out_however_often_an_entry_is_read() {
    for idle in [None, Some(3)] {
        let (tier, clock) = expiring(Some(10), idle);
        assert_eq!(hits_in_a_row(&tier, &clock), 9);
        assert!(tier.is_empty());
    }
}

#[test]
fn time_to_idle_restarts_with_each_read_but_not_with_a_peek() {
    let (tier, clock) = expiring(None, Some(3));
    assert_eq!(hits_in_a_row(&tier, &clock), 100);
    clock.advance(2 * SECOND);
    assert_eq!(tier.peek(&1), Some(10));
    assert!(tier.take_expired().is_empty() && !tier.has_expired());
    clock.advance(SECOND);
    assert_eq!(tier.get(&1), None);
    assert!(tier.has_expired());
    assert_eq!(tier.take_expired(), [(1, 10)]);
}

#[test]
fn a_new_value_starts_a_new_life() {
    let (tier, clock) = expiring(Some(10), None);
    clock.advance(8 * SECOND);
    tier.insert(NewEntry::new(1, 11, 1));
    assert_eq!(hits_in_a_row(&tier, &clock), 9);
}

#[test]
fn a_deadline_of_its_own_overrides_the_time_to_live() {
    for seconds in [4, 20] {
        let (tier, clock) = expiring(Some(10), None);
        tier.insert(NewEntry::new(1, 11, 1).expires_at(clock.now().plus(seconds * SECOND)));
        assert_eq!(hits_in_a_row(&tier, &clock), seconds as usize - 1);
    }
}

#[test]
fn the_first_deadline_leaves_the_order_of_earlier_entries() {
    let tier = Tier::new(settings(Lru::default()));
    tier.insert_many((0..3).map(|key| NewEntry::new(key, key, 1)));
    let later = Clock::system().now().plus(3_600 * SECOND);
    assert_eq!(tier.insert(NewEntry::new(1, 11, 1).expires_at(later)), Some(1));
    tier.get(&0);
    assert_eq!(Vec::from_iter(std::iter::from_fn(|| tier.evict())), [(2, 2), (1, 11), (0, 0)]);
}
