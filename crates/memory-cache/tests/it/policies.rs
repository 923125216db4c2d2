use std::collections::VecDeque;

use daytank_memory_cache::{Adaptive, Lru, NewEntry, Tier, check_policy};
use daytank_model::{EntryId, EvictionPolicy};

use crate::owner::{Numbers, read, settings, shrink};

/// A user's first-in, first-out policy, with one fault or none.
struct Fifo(VecDeque<EntryId>, Fault);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    NamesNothing,
    NamesStrangers,
    IgnoresRemoval,
    RanksTwice,
    PretendsToRenumber,
    PanicsIn(&'static str),
}

impl Fifo {
    fn new(fault: Fault) -> Self {
        Self(VecDeque::new(), fault)
    }

    fn enter(&self, method: &'static str) {
        assert_ne!(self.1, Fault::PanicsIn(method));
    }
}

impl EvictionPolicy for Fifo {
    fn insert(&mut self, entry: EntryId, _: u64, _: u64) {
        self.enter("insert");
        self.0.push_back(entry);
    }

    fn access(&mut self, _: EntryId) {
        self.enter("access");
    }

    fn remove(&mut self, entry: EntryId) {
        self.enter("remove");
        self.0.retain(|&held| held != entry || self.1 == Fault::IgnoresRemoval);
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.enter("evict");
        match self.1 {
            Fault::NamesNothing => None,
            Fault::NamesStrangers => self.0.pop_front().map(|_| EntryId::new(u32::MAX)),
            _ => self.0.pop_front(),
        }
    }

    fn ranking(&self) -> Vec<EntryId> {
        self.enter("ranking");
        let repeat = self.0.front().filter(|_| self.1 == Fault::RanksTwice);
        self.0.iter().rev().chain(repeat).copied().collect()
    }

    fn renumber(&mut self, _: &[(EntryId, EntryId)], _: usize) -> bool {
        self.enter("renumber");
        self.1 == Fault::PretendsToRenumber
    }
}

const FAULTS: [Fault; 5] = [
    Fault::NamesNothing,
    Fault::NamesStrangers,
    Fault::IgnoresRemoval,
    Fault::RanksTwice,
    Fault::PretendsToRenumber,
];

fn drain(tier: &Numbers) -> Vec<u64> {
    std::iter::from_fn(|| tier.evict()).map(|(key, _)| key).collect()
}

#[test]
fn sound_policies_conform() {
    check_policy(Lru::default).unwrap();
    check_policy(Adaptive::default).unwrap();
    check_policy(|| Fifo::new(Fault::None)).unwrap();
}

#[test]
fn the_suite_finds_each_fault() {
    for fault in FAULTS {
        let error = check_policy(|| Fifo::new(fault)).expect_err(&format!("{fault:?}"));
        assert!(error.to_string().contains("breaks the rule"));
    }
}

#[test]
fn a_faulty_policy_breaks_neither_the_bound_nor_the_values() {
    let panics = ["insert", "access", "remove", "evict", "ranking", "renumber"];
    for fault in FAULTS.into_iter().chain(panics.map(Fault::PanicsIn)) {
        let tier = Tier::new(settings(Fifo::new(fault)));
        for key in 0..300 {
            read(&tier, key, 1, 200);
            tier.insert(NewEntry::new(key, key + 1, 1));
            assert_eq!(tier.get(&key), Some(key + 1), "{fault:?}");
            shrink(&tier, 200);
        }
        tier.ranking();
        shrink(&tier, 20);
        assert_eq!((drain(&tier).len(), tier.len()), (20, 0), "{fault:?}");
    }
}

#[test]
fn a_policy_that_keeps_its_ids_keeps_its_order_through_a_shrink() {
    let tier = Tier::new(settings(Fifo::new(Fault::None)));
    (0..500).for_each(|key| assert!(!read(&tier, key, 1, 500)));
    shrink(&tier, 10);
    assert_eq!(drain(&tier), Vec::from_iter(490..500));
}

#[test]
fn lru_evicts_in_the_exact_order_of_use() {
    let tier = Tier::new(settings(Lru::default()));
    tier.insert_many((0..8).map(|key| NewEntry::new(key, key, 1)));
    for key in [2, 0, 2, 1, 0] {
        tier.get(&key);
    }
    tier.peek(&3);
    tier.insert(NewEntry::new(4, 40, 1));
    assert_eq!(tier.ranking(), [4, 0, 1, 2, 7, 6, 5, 3]);
    assert_eq!(drain(&tier), [3, 5, 6, 7, 2, 1, 0, 4]);
}

#[test]
fn adaptive_ranks_the_most_used_first() {
    let tier = Tier::new(settings(Adaptive::default()));
    for step in 0..2_000 {
        read(&tier, 1_000 + step, 1, 50);
        for key in [1, 4, 16].into_iter().filter(|period| step % period == 0) {
            read(&tier, key, 1, 50);
        }
    }
    assert_eq!(tier.ranking()[..3], [1, 4, 16]);
    assert_eq!(tier.ranking().len(), 50);
}
