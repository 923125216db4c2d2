//! Prints what a run did and found.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

use anyhow::Result;

use super::Args;
use super::check::{Epoch, Kind, Verdict, Violation};
use super::history::{Call, Event, Time};
use super::log::{Log, Tally};
use super::plan::CAST;

/// How many violations of each kind are told in full.
const STORIES: usize = 2;
/// The faults of this long before a violation are told with it.
const LOOK_BACK: Time = 3_000_000_000;

pub(super) struct Summary<'a> {
    pub(super) args: &'a Args,
    pub(super) logs: &'a [Log],
    pub(super) verdict: &'a Verdict,
    pub(super) running: Duration,
    pub(super) checking: Duration,
}

impl Summary<'_> {
    pub(super) fn print(&self) -> Result<()> {
        let (out, Args { seed, backend, .. }) = (&mut std::io::stdout().lock(), self.args);
        let (seconds, total) = (self.running.as_secs(), Tally::of(self.logs));
        writeln!(out, "Torture on {backend} for {seconds} s, with seed {seed}\n")?;
        self.print_places(out)?;
        let Verdict { violations, checked } = self.verdict;
        print_counts(out, "Checked", checked)?;
        print_counts(out, "Mechanisms", &total.mechanisms)?;
        print_counts(out, "Faults", &total.faults)?;
        let mut counts = BTreeMap::<Kind, usize>::new();
        for violation in violations {
            let count = counts.entry(violation.kind).or_default();
            *count += 1;
            if *count <= STORIES {
                self.tell(violation, out)?;
            }
        }
        // A step is handed to a subscriber, who did not ask for it.
        let reads = checked.iter().filter(|(call, _)| **call != Call::Step);
        let (reads, commits) = (reads.map(|(_, count)| count).sum::<u64>(), total.committed);
        match counts.is_empty() {
            true => writeln!(out, "\nNo violations in {reads} reads and {commits} commits.")?,
            false => writeln!(out, "\nViolations: {counts:?}")?,
        }
        if self.args.json {
            let count = |is: fn(Kind) -> bool| violations.iter().filter(|it| is(it.kind)).count();
            let figures = serde_json::json!({
                "operations": reads + commits,
                "reads": reads,
                "commits": commits,
                "faults": total.faults.values().sum::<u64>(),
                "wrong_reads": count(Kind::is_wrong_read),
                "lost_writes": count(Kind::is_lost_write),
                "other_violations": count(|kind| !kind.is_wrong_read() && !kind.is_lost_write()),
                "seconds": seconds,
                "seconds_checking": self.checking.as_secs_f64().ceil() as u64,
            });
            writeln!(out, "{figures}")?;
        }
        Ok(())
    }

    fn print_places(&self, out: &mut impl Write) -> Result<()> {
        let heads = ["reads", "errors", "committed", "refused", "unknown"];
        writeln!(out, "{:10}{}", "", heads.map(|head| format!("{head:>11}")).concat())?;
        for (place, role) in CAST.iter().enumerate() {
            let Tally { reads, failed, began, committed, refused, .. } =
                Tally::of(self.logs.iter().filter(|log| log.plan.place == place));
            let cells = [reads, failed, committed, refused, began - committed - refused];
            let (role, cells) = (format!("{role:?}"), cells.map(|cell| format!("{cell:>11}")));
            writeln!(out, "{role:10}{}", cells.concat())?;
        }
        Ok(())
    }

    fn tell(&self, violation: &Violation, out: &mut impl Write) -> Result<()> {
        write!(out, "\n{:?}: {}", violation.kind, violation.story)?;
        let epoch = Epoch::of(self.logs);
        for event in self.logs.iter().flat_map(|log| &log.events) {
            if let Event::Fault { start, end, kind, target } = event
                && (*start..end + LOOK_BACK).contains(&violation.at)
            {
                let (start, end) = (epoch.show(*start), epoch.show(*end));
                writeln!(out, "  fault {start}..{end}, {target}: {kind:?}")?;
            }
        }
        Ok(())
    }
}

fn print_counts<K: std::fmt::Debug>(
    out: &mut impl Write,
    heading: &str,
    counts: &BTreeMap<K, u64>,
) -> Result<()> {
    writeln!(out, "\n{heading}")?;
    Ok(counts.iter().try_for_each(|(name, count)| writeln!(out, "{count:>10}  {name:?}"))?)
}
