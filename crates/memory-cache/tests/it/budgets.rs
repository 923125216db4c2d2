use std::sync::{Arc, Weak};

use daytank_memory_cache::{Adaptive, Budget, Lru, Shed};
use daytank_model::{Error, ErrorKind, Result};

use crate::owner::{Owner, settings};

fn filled(budget: &Budget, entries: u64, weight: u64) -> Arc<Owner> {
    let owner = Owner::new(settings(Adaptive::default()), budget);
    (0..entries).for_each(|key| owner.put(key, key, weight));
    owner
}

#[test]
fn a_budget_holds_after_every_write() {
    let budget = Budget::bytes(10_000);
    let owner = filled(&budget, 0, 0);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3_000 {
        owner.put(rng.u64(..500), 0, rng.u64(1..400));
        assert!(budget.used() <= 10_000);
        assert_eq!(budget.used(), owner.tier.weight());
    }
    assert!(budget.used() > 9_000);
}

#[test]
fn the_cache_that_holds_most_gives_way() {
    let budget = Budget::entries(100);
    let first = filled(&budget, 100, 1);
    let second = filled(&budget, 30, 1);
    assert_eq!((first.tier.len(), second.tier.len()), (70, 30));
    (30..500).for_each(|key| second.put(key, key, 1));
    assert_eq!((first.tier.len(), second.tier.len()), (50, 50));
}

#[test]
fn a_lower_limit_shrinks_every_cache_and_a_higher_one_lets_them_grow() {
    let budget = Budget::entries(2_000);
    let owners = [filled(&budget, 1_000, 1), filled(&budget, 1_000, 1)];
    budget.set_limit(200).unwrap();
    assert_eq!(budget.used(), 200);
    assert!(owners.iter().all(|owner| (85..=115).contains(&owner.tier.len())));
    budget.set_limit(0).unwrap();
    assert!(owners.iter().all(|owner| owner.tier.is_empty()));
    budget.set_limit(300).unwrap();
    (0..400).for_each(|key| owners[0].put(key, key, 1));
    assert_eq!(owners[0].tier.len(), 300);
}

#[test]
fn a_dropped_cache_gives_its_share_back() {
    let budget = Budget::bytes(1_000);
    let (kept, dropped) = (filled(&budget, 3, 10), filled(&budget, 50, 10));
    drop(dropped);
    assert_eq!(budget.used(), kept.tier.weight());
}

#[test]
fn a_cache_that_cannot_shed_reports_it_and_shields_no_other() {
    struct Stuck;
    impl Shed for Stuck {
        fn shed(&self, _: u64) -> Result<bool> {
            Err(Error::new(ErrorKind::Persistence, "the store is down"))
        }
    }
    let budget = Budget::bytes(1_000);
    let stuck = Arc::new(Stuck);
    let account = budget.join(Arc::downgrade(&stuck) as Weak<dyn Shed>);
    account.set_used(600);
    let other = Owner::new(settings(Lru::default()), &budget);
    (0..40).for_each(|key| other.put(key, key, 10));

    budget.set_limit(700).unwrap();
    assert_eq!(other.tier.len(), 10);
    assert_eq!(budget.set_limit(500).unwrap_err().kind(), ErrorKind::Persistence);
    assert_eq!((budget.limit(), budget.used()), (500, 600));
}
