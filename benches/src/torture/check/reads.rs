//! Holds each read, row by row, to the states that it was allowed to give.

use super::syncs::Syncs;
use super::timeline::{State, Timeline, Timelines};
use super::{Kind, Violation, describe};
use crate::torture::bank::{Account, KEYS};
use crate::torture::history::{Origin, Read, Time};
use crate::torture::log::Log;

/// Takes the reads of one process.
pub(super) struct Reads<'a> {
    log: &'a Log,
    timelines: &'a Timelines<'a>,
    syncs: Syncs,
    /// The oldest and newest state of each key for the last read, which mostly hold for the next.
    guesses: [(usize, usize); KEYS as usize],
}

/// A read, with what its process had been promised when it began.
struct Case<'a> {
    log: &'a Log,
    timelines: &'a Timelines<'a>,
    read: &'a Read,
    /// Whatever was committed before this is older than the bound.
    overdue: Time,
    /// The latest start of a `sync` that had finished.
    synced: Time,
}

impl<'a> Reads<'a> {
    pub(super) fn new(log: &'a Log, timelines: &'a Timelines<'a>) -> Self {
        Self { log, timelines, syncs: Syncs::of_tables(log), guesses: [(0, 0); KEYS as usize] }
    }

    pub(super) fn check(&mut self, read: &Read) -> Option<Violation> {
        let (log, timelines, Read { rows, scope, .. }) = (self.log, self.timelines, read);
        // A machine that is only slow can look like an outage, so that limit holds at all times.
        let bound = log.serve_stale_for.unwrap_or(log.max_staleness);
        let overdue = read.start.saturating_sub(bound.as_nanos() as Time);
        let synced = self.syncs.latest_before(read.start);
        let case = Case { log, timelines, read, overdue, synced };
        let is_well_formed = rows.is_sorted_by(|a, b| a.id < b.id)
            && rows.iter().all(|row| scope.has(row) && (0..KEYS).contains(&row.id));
        if !is_well_formed {
            return Some(case.violation(Kind::Malformed, format!("{rows:?}\n")));
        }
        read.answers().find_map(|(key, row)| case.check(key, row, &mut self.guesses[key as usize]))
    }
}

impl Case<'_> {
    fn check(
        &self,
        key: i64,
        given: Option<&Account>,
        guess: &mut (usize, usize),
    ) -> Option<Violation> {
        let (timelines, timeline) = (self.timelines, &self.timelines.by_key[key as usize]);
        let due = timeline.surely_before_near(self.overdue.max(self.synced), guess.0);
        let newest = timeline.possibly_by_near(self.read.end, guess.1);
        *guess = (due, newest);
        let is_answer = |state: &State<'_>| match given {
            Some(row) => state.row() == Some(row),
            None => !state.row().is_some_and(|row| self.read.scope.has(row)),
        };
        if is_answer(&timeline.states[newest]) {
            return None;
        }
        let due = due.min(newest);
        let own = self.latest_own(timeline, due, newest);
        let is_step = matches!(self.read.origin, Origin::Step { .. });
        let oldest = if is_step { 0 } else { own.unwrap_or(due) };
        if timeline.states[oldest..newest].iter().rev().any(is_answer) {
            return None;
        }
        let Some(given) = given else {
            let answer = format!("no row for key {key}\n{}", timelines.slice(key, oldest..=newest));
            return Some(self.violation(Kind::MissingRow, answer));
        };
        let (kind, shown) = match timeline.position(given) {
            None => (Kind::Uncommitted, oldest..=newest),
            Some(position) if position > newest => (Kind::Uncommitted, position..=position),
            Some(position) if own.is_some() => (Kind::OwnWriteUnseen, position..=oldest),
            Some(position) if timeline.surely_before(self.overdue) < oldest => {
                (Kind::StaleAfterSync, position..=oldest)
            }
            Some(position) => (Kind::Stale, position..=oldest),
        };
        Some(self.violation(kind, format!("{given:?}\n{}", timelines.slice(key, shown))))
    }

    /// The last state after `due` that a finished write of this process made.
    fn latest_own(&self, timeline: &Timeline<'_>, due: usize, newest: usize) -> Option<usize> {
        // The database writes the replicas, so no write to them is a process's own.
        if !matches!(self.read.origin, Origin::Accounts | Origin::View { .. }) {
            return None;
        }
        (due + 1..=newest).rfind(|&position| {
            timeline.states[position].writer.is_some_and(|write| {
                std::ptr::eq(write.log, self.log)
                    && write.acknowledged().is_some_and(|end| end < self.read.start)
            })
        })
    }

    fn violation(&self, kind: Kind, answer: String) -> Violation {
        let epoch = self.timelines.epoch;
        let (read, synced) = (describe(self.log, self.read, epoch), epoch.show(self.synced));
        let story = format!("{read}  last synced from {synced}\n  gave {answer}");
        Violation { kind, at: self.read.start, story }
    }
}
