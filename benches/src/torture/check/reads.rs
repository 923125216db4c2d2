//! Holds each read, row by row, to the states that it was allowed to give.

use super::timeline::{State, Timeline, Timelines};
use super::{Kind, Violation, describe};
use crate::torture::history::{Event, Log, Origin, Read, Time};

/// A read, with what its process had been promised when it began.
struct Case<'a> {
    log: &'a Log,
    read: &'a Read,
    /// Whatever was committed before this is older than `max_staleness`.
    overdue: Time,
    /// The latest start of a `sync` that had finished.
    synced: Time,
}

/// At most one violation for each read.
pub(super) fn check(log: &Log, timelines: &Timelines<'_>) -> Vec<Violation> {
    let syncs = log.events.iter().filter_map(|event| match *event {
        Event::Synced { start, end } => Some((end, start)),
        _ => None,
    });
    let mut syncs: Vec<_> = syncs.collect();
    syncs.sort_unstable();
    for at in 1..syncs.len() {
        syncs[at].1 = syncs[at].1.max(syncs[at - 1].1);
    }
    let check = |event: &Event| {
        let Event::Read(read) = event else { return None };
        let finished = &syncs[..syncs.partition_point(|&(end, _)| end < read.start)];
        let overdue = read.start.saturating_sub(log.max_staleness.as_nanos() as Time);
        Case { log, read, overdue, synced: finished.last().map_or(0, |sync| sync.1) }
            .check(timelines)
    };
    log.events.iter().filter_map(check).collect()
}

impl Case<'_> {
    fn check(&self, timelines: &Timelines<'_>) -> Option<Violation> {
        let Read { rows, scope, .. } = self.read;
        let is_well_formed = rows.is_sorted_by(|a, b| a.id < b.id)
            && rows.iter().all(|row| scope.has(row) && timelines.by_key.contains_key(&row.id));
        if !is_well_formed {
            return Some(self.violation(Kind::Malformed, format!("{rows:?}\n"), timelines));
        }
        let mut asked = timelines.by_key.iter().filter(|(key, _)| scope.has_key(**key));
        asked.find_map(|(&key, timeline)| self.check_key(key, timeline, timelines))
    }

    fn check_key(
        &self,
        key: i64,
        timeline: &Timeline<'_>,
        timelines: &Timelines<'_>,
    ) -> Option<Violation> {
        let newest = timeline.possibly_by(self.read.end);
        let (oldest, promise) = self.oldest_allowed(timeline, newest);
        let Some(given) = self.read.row(key) else {
            let is_left_out =
                |state: &State<'_>| !state.row().is_some_and(|row| self.read.scope.has(row));
            if timeline.states[oldest..=newest].iter().any(is_left_out) {
                return None;
            }
            let answer = format!("no row for key {key}\n{}", timelines.slice(key, oldest..=newest));
            return Some(self.violation(Kind::MissingRow, answer, timelines));
        };
        let (kind, shown) = match timeline.position(given) {
            None => (Kind::Uncommitted, oldest..=newest),
            Some(position) if position > newest => (Kind::Uncommitted, position..=position),
            Some(position) if position < oldest => (promise, position..=oldest),
            Some(_) => return None,
        };
        Some(self.violation(kind, format!("{given:?}\n{}", timelines.slice(key, shown)), timelines))
    }

    /// The oldest state that the read may give, and the promise that anything older would break.
    fn oldest_allowed(&self, timeline: &Timeline<'_>, newest: usize) -> (usize, Kind) {
        let oldest = timeline.surely_before(self.overdue.max(self.synced)).min(newest);
        match self.read.origin {
            Origin::Step { .. } => return (0, Kind::Stale),
            // The database writes that table, so no write to it is a process's own.
            Origin::Replicas => return (oldest, self.lateness(timeline, oldest)),
            Origin::Accounts | Origin::View { .. } => {}
        }
        let is_own = |&position: &usize| {
            timeline.states[position].writer.is_some_and(|write| {
                std::ptr::eq(write.log, self.log)
                    && write.acknowledged().is_some_and(|end| end < self.read.start)
            })
        };
        match (oldest + 1..=newest).rfind(is_own) {
            Some(own) => (own, Kind::OwnWriteUnseen),
            None => (oldest, self.lateness(timeline, oldest)),
        }
    }

    fn lateness(&self, timeline: &Timeline<'_>, oldest: usize) -> Kind {
        if timeline.surely_before(self.overdue) < oldest {
            Kind::StaleAfterSync
        } else {
            Kind::Stale
        }
    }

    fn violation(&self, kind: Kind, answer: String, timelines: &Timelines<'_>) -> Violation {
        let (read, synced) =
            (describe(self.log, self.read, timelines.epoch), timelines.epoch.show(self.synced));
        let story = format!("{read}  last synced from {synced}\n  gave {answer}");
        Violation { kind, at: self.read.start, story }
    }
}
