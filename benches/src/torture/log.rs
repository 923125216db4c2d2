//! Gathers the events of all processes while they run. Their reads stay on disk.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::history::{Event, Files, Outcome, Tail};
use super::mechanism::{Fault, Mechanism};
use super::plan::Plan;

/// The history of one process.
#[derive(Debug)]
pub(super) struct Log {
    pub(super) plan: Plan,
    pub(super) max_staleness: Duration,
    pub(super) serve_stale_for: Option<Duration>,
    pub(super) events: Vec<Event>,
    pub(super) files: Files,
    pub(super) tally: Tally,
}

/// What some processes have done.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub(super) reads: u64,
    pub(super) failed: u64,
    pub(super) began: u64,
    pub(super) committed: u64,
    pub(super) refused: u64,
    pub(super) mechanisms: BTreeMap<Mechanism, u64>,
    pub(super) faults: BTreeMap<Fault, u64>,
}

pub(super) struct Logs<'a> {
    folder: &'a Path,
    all: Vec<Log>,
    /// The latest log of each place.
    open: Vec<(usize, Tail)>,
}

impl<'a> Logs<'a> {
    pub(super) fn new(folder: &'a Path) -> Self {
        Self { folder, all: Vec::new(), open: Vec::new() }
    }

    /// Follows this process and its successors.
    pub(super) fn follow(&mut self, plan: Plan) -> Result<()> {
        let (files, settings) = (Files::of(self.folder, &plan), plan.settings());
        self.open.push((self.all.len(), files.tail()?));
        self.all.push(Log {
            plan,
            max_staleness: settings.max_staleness,
            serve_stale_for: settings.serve_stale_for,
            events: Vec::new(),
            files,
            tally: Tally::default(),
        });
        Ok(())
    }

    /// Takes in what has been recorded since the last call.
    pub(super) fn catch_up(&mut self) -> Result<&[Log]> {
        let mut at = 0;
        while let Some((index, tail)) = self.open.get_mut(at) {
            let log = &mut self.all[*index];
            let successor = log.plan.successor();
            let has_ended = Files::of(self.folder, &successor).exist();
            while let Some(event) = tail.next_event().context("reading a history")? {
                log.tally.count(&event);
                if !matches!(event, Event::Failed { .. } | Event::Counts { .. }) {
                    log.events.push(event);
                }
            }
            if has_ended {
                self.open.remove(at);
                self.follow(successor)?;
            } else {
                at += 1;
            }
        }
        Ok(&self.all)
    }
}

impl Tally {
    pub(super) fn of<'l>(logs: impl IntoIterator<Item = &'l Log>) -> Self {
        let mut sum = Self::default();
        for Log { tally, .. } in logs {
            sum.reads += tally.reads;
            sum.failed += tally.failed;
            sum.began += tally.began;
            sum.committed += tally.committed;
            sum.refused += tally.refused;
            for (&mechanism, count) in &tally.mechanisms {
                *sum.mechanisms.entry(mechanism).or_default() += count;
            }
            for (&fault, count) in &tally.faults {
                *sum.faults.entry(fault).or_default() += count;
            }
        }
        sum
    }

    pub(super) fn operations(&self) -> u64 {
        self.reads + self.committed
    }

    fn count(&mut self, event: &Event) {
        match event {
            Event::Failed { .. } => self.failed += 1,
            Event::Began { .. } => self.began += 1,
            Event::Ended { outcome: Outcome::Committed(_), .. } => self.committed += 1,
            Event::Ended { outcome: Outcome::Refused(_), .. } => self.refused += 1,
            Event::Counts { reads, mechanisms } => {
                (self.reads, self.mechanisms) = (*reads, mechanisms.clone());
            }
            Event::Fault { kind, .. } => *self.faults.entry(*kind).or_default() += 1,
            _ => {}
        }
    }
}
