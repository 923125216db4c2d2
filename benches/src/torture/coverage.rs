//! Whether a run did enough to mean anything, since a cache that gives only errors, or a mechanism
//! that never runs, breaks no promise.

use anyhow::{Result, ensure};

use super::log::{Log, Tally};
use super::mechanism::{Fault, Mechanism};
use super::plan::{CAST, Role};

/// What a run must have done by its end.
#[derive(Debug)]
pub(super) struct Coverage {
    pub(super) seconds: u64,
    pub(super) operations: u64,
    pub(super) mechanisms: Vec<Mechanism>,
    pub(super) faults: Vec<Fault>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Gap {
    Operations,
    /// Too little succeeded in this place of the cast.
    Idle(Role, usize),
    Unused(Mechanism),
    NeverStruck(Fault),
}

impl Coverage {
    pub(super) fn gaps(&self, logs: &[Log]) -> Vec<Gap> {
        let of_place = |place| Tally::of(logs.iter().filter(|log| log.plan.place == place));
        self.gaps_of(&Tally::of(logs), &std::array::from_fn(of_place))
    }

    pub(super) fn check(&self, logs: &[Log]) -> Result<()> {
        let gaps = self.gaps(logs);
        ensure!(gaps.is_empty(), "the run proves too little: {gaps:?}");
        Ok(())
    }

    fn gaps_of(&self, total: &Tally, places: &[Tally; CAST.len()]) -> Vec<Gap> {
        let mut gaps =
            Vec::from_iter((total.operations() < self.operations).then_some(Gap::Operations));
        for (place, (role, tally)) in CAST.into_iter().zip(places).enumerate() {
            // The floors are a few percent of what the default pace gives.
            let least_reads = if role == Role::PlainSql { 0 } else { self.seconds };
            if tally.reads < least_reads || tally.committed < self.seconds.div_ceil(10) {
                gaps.push(Gap::Idle(role, place));
            }
        }
        let is_unused = |it: &Mechanism| total.mechanisms.get(it).is_none_or(|&count| count == 0);
        gaps.extend(self.mechanisms.iter().copied().filter(is_unused).map(Gap::Unused));
        let spared = self.faults.iter().filter(|fault| !total.faults.contains_key(fault));
        gaps.extend(spared.copied().map(Gap::NeverStruck));
        gaps
    }
}

/// The faults that may close these gaps. Those that never struck come first, since the database's
/// would spoil the snapshots that a kill is meant to bring into use.
pub(super) fn remedies(gaps: &[Gap]) -> Vec<Fault> {
    let (mut spared, mut causes) = (Vec::new(), Vec::new());
    for gap in gaps {
        match *gap {
            Gap::NeverStruck(fault) => spared.push(fault),
            Gap::Unused(mechanism) => causes.extend(mechanism.cause()),
            Gap::Operations | Gap::Idle(..) => {}
        }
    }
    if spared.is_empty() { causes } else { spared }
}

#[test]
fn whatever_a_run_left_out_is_a_gap() {
    let (mechanisms, faults) = (vec![Mechanism::RowFromSnapshot], vec![Fault::CrashDatabase]);
    let coverage = Coverage { seconds: 5, operations: 6, mechanisms, faults };
    assert!(coverage.check(&[]).is_err());
    let gaps = |spoil: fn(&mut Tally, &mut [Tally; CAST.len()])| {
        let enough = || Tally {
            reads: 5,
            committed: 1,
            mechanisms: [(Mechanism::RowFromSnapshot, 1)].into(),
            faults: [(Fault::CrashDatabase, 1)].into(),
            ..Tally::default()
        };
        let (mut total, mut places) = (enough(), CAST.map(|_| enough()));
        spoil(&mut total, &mut places);
        coverage.gaps_of(&total, &places)
    };
    assert_eq!(gaps(|_, _| ()), []);
    assert_eq!(gaps(|total, _| total.reads = 4), [Gap::Operations]);
    assert_eq!(gaps(|_, places| places[2].committed = 0), [Gap::Idle(Role::Direct, 2)]);
    assert_eq!(gaps(|_, places| places[5].reads = 4), [Gap::Idle(Role::Client, 5)]);
    assert_eq!(gaps(|total, _| total.faults.clear()), [Gap::NeverStruck(Fault::CrashDatabase)]);
    assert_eq!(
        gaps(|total, _| total.mechanisms = [(Mechanism::RowFromSnapshot, 0)].into()),
        [Gap::Unused(Mechanism::RowFromSnapshot)]
    );
}
