//! What a run did and found, and whether it did enough to mean anything.

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::{Result, ensure};

use super::Args;
use super::check::{Epoch, Kind, Violation};
use super::history::{Event, Log, Origin, Outcome, Promise, Read, Time};
use super::plan::{CAST, Role};

/// How many violations of each kind are told in full.
const STORIES: usize = 2;
/// The faults of this long before a violation are told with it.
const LOOK_BACK: Time = 3_000_000_000;

pub(super) struct Summary<'a> {
    args: &'a Args,
    logs: &'a [Log],
    violations: &'a [Violation],
    tallies: [Tally; CAST.len()],
    faults: BTreeMap<&'a str, u64>,
}

/// The operations of one place, over all of its processes.
#[derive(Clone, Copy, Default)]
struct Tally {
    reads: u64,
    /// The reads that were held to one moment, and those of them that came from a view.
    moments: u64,
    views: u64,
    /// What a subscriber was handed.
    steps: u64,
    failed: u64,
    began: u64,
    committed: u64,
    refused: u64,
    hits: u64,
    restored: u64,
}

impl<'a> Summary<'a> {
    pub(super) fn new(args: &'a Args, logs: &'a [Log], violations: &'a [Violation]) -> Self {
        let (mut tallies, mut faults) = ([Tally::default(); CAST.len()], BTreeMap::new());
        for log in logs {
            if let Some(tally) = tallies.get_mut(log.plan.place) {
                tally.add(log);
            }
            for event in &log.events {
                if let Event::Fault { kind, .. } = event {
                    *faults.entry(kind.as_str()).or_default() += 1;
                }
            }
        }
        Self { args, logs, violations, tallies, faults }
    }

    pub(super) fn print(&self) -> Result<()> {
        let (out, Args { seconds, seed, backend, .. }) = (&mut std::io::stdout().lock(), self.args);
        writeln!(out, "Torture on {backend} for {seconds} s, with seed {seed}\n")?;
        let heads = [
            "reads",
            "moments",
            "views",
            "steps",
            "hits",
            "errors",
            "committed",
            "refused",
            "unknown",
            "restored",
        ];
        writeln!(out, "{:10}{}", "", heads.map(|head| format!("{head:>10}")).concat())?;
        for (role, tally) in CAST.iter().zip(self.tallies) {
            let Tally {
                reads,
                moments,
                views,
                steps,
                failed,
                began,
                committed,
                refused,
                hits,
                restored,
            } = tally;
            let unknown = began - committed - refused;
            let cells =
                [reads, moments, views, steps, hits, failed, committed, refused, unknown, restored];
            let (role, cells) = (format!("{role:?}"), cells.map(|cell| format!("{cell:>10}")));
            writeln!(out, "{role:10}{}", cells.concat())?;
        }
        writeln!(out)?;
        self.faults.iter().try_for_each(|(kind, count)| writeln!(out, "{count:>6}  {kind}"))?;
        let mut counts = BTreeMap::<Kind, usize>::new();
        for violation in self.violations {
            let count = counts.entry(violation.kind).or_default();
            *count += 1;
            if *count <= STORIES {
                self.tell(violation, out)?;
            }
        }
        let count = |is: fn(Kind) -> bool| self.violations.iter().filter(|v| is(v.kind)).count();
        let figures = serde_json::json!({
            "operations": self.total(|tally| tally.reads + tally.committed),
            "faults": self.faults.values().sum::<u64>(),
            "wrong_reads": count(Kind::is_wrong_read),
            "lost_writes": count(Kind::is_lost_write),
            "other_violations": count(|kind| !kind.is_wrong_read() && !kind.is_lost_write()),
        });
        match counts.is_empty() {
            true => writeln!(out, "\nNo violations in {} operations.", figures["operations"])?,
            false => writeln!(out, "\nViolations: {counts:?}")?,
        }
        if self.args.json {
            writeln!(out, "{figures}")?;
        }
        Ok(())
    }

    /// Fails a run that did too little, since a cache that gives only errors breaks no promise.
    /// The floors are a few percent of what the default pace gives.
    pub(super) fn check_coverage(&self) -> Result<()> {
        let seconds = self.args.seconds;
        for (role, tally) in CAST.iter().zip(&self.tallies) {
            let least_reads = if *role == Role::PlainSql { 0 } else { seconds };
            ensure!(
                tally.reads >= least_reads && tally.committed >= seconds.div_ceil(10),
                "too few operations succeeded: {role:?} has {} reads and {} commits",
                tally.reads,
                tally.committed
            );
        }
        ensure!(self.total(|tally| tally.hits) >= seconds, "too few reads came from memory");
        ensure!(self.total(|tally| tally.views) >= seconds, "too few reads came from views");
        ensure!(self.total(|tally| tally.steps) >= seconds, "too few steps reached subscribers");
        ensure!(!self.faults.is_empty(), "no fault struck");
        Ok(())
    }

    fn total(&self, count: fn(&Tally) -> u64) -> u64 {
        self.tallies.iter().map(count).sum()
    }

    fn tell(&self, violation: &Violation, out: &mut impl Write) -> Result<()> {
        write!(out, "\n{:?}: {}", violation.kind, violation.story)?;
        let epoch = Epoch::of(self.logs);
        for event in self.logs.iter().flat_map(|log| &log.events) {
            if let Event::Fault { start, end, kind, target } = event
                && (*start..end + LOOK_BACK).contains(&violation.at)
            {
                let (start, end) = (epoch.show(*start), epoch.show(*end));
                writeln!(out, "  fault {start}..{end}, {target}: {kind}")?;
            }
        }
        Ok(())
    }
}

impl Tally {
    fn add(&mut self, log: &Log) {
        let before = *self;
        for event in &log.events {
            match event {
                Event::Read(Read { origin: Origin::Step { .. }, .. }) => self.steps += 1,
                Event::Read(read) => {
                    self.reads += 1;
                    self.moments += u64::from(read.promise == Promise::LatestMoment);
                    self.views += u64::from(matches!(read.origin, Origin::View { .. }));
                }
                Event::Failed { .. } => self.failed += 1,
                Event::Began { .. } => self.began += 1,
                Event::Ended { outcome: Outcome::Committed(_), .. } => self.committed += 1,
                Event::Ended { outcome: Outcome::Refused(_), .. } => self.refused += 1,
                Event::Counts { hits, restored } => {
                    (self.hits, self.restored) = (before.hits + hits, before.restored + restored);
                }
                _ => {}
            }
        }
    }
}

#[test]
fn a_run_in_which_nothing_succeeded_does_not_pass() {
    let backend = daytank_testkit::Backend::Sqlite;
    let args = Args { seconds: 5, seed: 1, backend, pause_ms: 25, json: false };
    let error = Summary::new(&args, &[], &[]).check_coverage().unwrap_err();
    assert!(error.to_string().contains("too few operations"), "{error}");
}
