//! Holds each read, row by row, to the states that it was allowed to give.

use super::timeline::{State, Timeline, Timelines};
use super::{Kind, Violation};
use crate::torture::history::{Event, Log, Read, Scope, Time};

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
        let is_asked = |key: &i64| !matches!(scope, Scope::Keys(keys) if !keys.contains(key));
        let is_well_formed = rows.is_sorted_by(|a, b| a.id < b.id)
            && rows.iter().all(|row| {
                is_asked(&row.id)
                    && timelines.by_key.contains_key(&row.id)
                    && self.wants(row.branch)
            });
        if !is_well_formed {
            return Some(self.violation(Kind::Malformed, format!("{rows:?}\n"), timelines));
        }
        let mut asked = timelines.by_key.iter().filter(|(key, _)| is_asked(key));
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
        let rows = &self.read.rows;
        let Ok(given) = rows.binary_search_by_key(&key, |row| row.id).map(|at| &rows[at]) else {
            let is_left_out =
                |state: &State<'_>| !state.row().is_some_and(|row| self.wants(row.branch));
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
        let is_own = |&position: &usize| {
            timeline.states[position].writer.is_some_and(|write| {
                std::ptr::eq(write.log, self.log)
                    && write.acknowledged().is_some_and(|end| end < self.read.start)
            })
        };
        match (oldest + 1..=newest).rfind(is_own) {
            Some(own) => (own, Kind::OwnWriteUnseen),
            None if timeline.surely_before(self.overdue) < oldest => (oldest, Kind::StaleAfterSync),
            None => (oldest, Kind::Stale),
        }
    }

    fn wants(&self, branch: i64) -> bool {
        !matches!(self.read.scope, Scope::Branch(wanted) if wanted != branch)
    }

    fn violation(&self, kind: Kind, answer: String, timelines: &Timelines<'_>) -> Violation {
        let Read { call, scope, start, end, .. } = self.read;
        let [from, to, synced] = [*start, *end, self.synced].map(|at| timelines.epoch.show(at));
        let (plan, settings) = (&self.log.plan, self.log.plan.settings());
        let story = format!(
            "{plan} {call} {scope:?}, {from}..{to}, last synced from {synced}\n  with {settings:?}\n  \
             gave {answer}"
        );
        Violation { kind, at: *start, story }
    }
}
