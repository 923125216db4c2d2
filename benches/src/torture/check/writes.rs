//! Compares what writers were told with what the database committed.

use std::collections::BTreeMap;

use super::timeline::Timelines;
use super::{Epoch, Kind, Violation};
use crate::torture::bank::OPENING;
use crate::torture::history::{Effect, Event, Intent, Outcome, Time};
use crate::torture::log::Log;

pub(super) struct Write<'h> {
    pub(super) log: &'h Log,
    pub(super) stamp: i64,
    pub(super) intent: &'h Intent,
    start: Time,
    /// It cannot have been committed before this.
    pub(super) earliest: Time,
    /// `None` if the process was killed first. The write may then land at any time, or never.
    pub(super) end: Option<(Time, &'h Outcome)>,
}

pub(super) fn gather(logs: &[Log]) -> Vec<Write<'_>> {
    let mut writes = BTreeMap::new();
    for log in logs {
        for event in &log.events {
            match *event {
                Event::Began { stamp, at, ref intent } => {
                    let write = Write { log, stamp, intent, start: at, earliest: at, end: None };
                    writes.insert(stamp, write);
                }
                Event::Committing { stamp, at } => {
                    writes.entry(stamp).and_modify(|write| write.earliest = at);
                }
                Event::Ended { stamp, at, ref outcome } => {
                    writes.entry(stamp).and_modify(|write| write.end = Some((at, outcome)));
                }
                _ => {}
            }
        }
    }
    writes.into_values().collect()
}

pub(super) fn check(writes: &[Write<'_>], timelines: &Timelines<'_>) -> Vec<Violation> {
    let mut violations: Vec<_> =
        writes.iter().filter_map(|write| check_outcome(write, timelines)).collect();
    for (key, timeline) in (0..).zip(&timelines.by_key) {
        for (before, pair) in timeline.states.windows(2).enumerate() {
            let (old, new) = (&pair[0], &pair[1]);
            let (kind, what) = if timeline.is_repeat(before + 1) {
                (Kind::AppliedTwice, "repeats an earlier write")
            } else if new.writer.is_none() && new.row.stamp != OPENING {
                (Kind::PhantomWrite, "comes from no write that may have been committed")
            } else if old.row().is_some_and(|old| old.stamp != new.row.previous) {
                (Kind::LostUpdate, "was not based on the state that it replaced")
            } else {
                continue;
            };
            let mut story = format!("state {} of key {key} {what}\n", before + 1);
            if let Ok(at) = writes.binary_search_by_key(&new.row.stamp, |write| write.stamp) {
                story += &format!("  {}\n", writes[at].describe(timelines.epoch));
            }
            story += &timelines.slice(key, before..=before + 1);
            violations.push(Violation { kind, at: new.earliest, story });
        }
    }
    violations
}

fn check_outcome(write: &Write<'_>, timelines: &Timelines<'_>) -> Option<Violation> {
    let mut made = Vec::from_iter(timelines.made_by(write));
    let state = |&(key, position): &(usize, usize)| &timelines.by_key[key].states[position];
    made.retain(|place| state(place).writer.is_some_and(|writer| writer.stamp == write.stamp));
    let is_whole = match write.intent.effect {
        Effect::StoreExisting(_) => !made.is_empty(),
        _ => made.len() == write.keys().len(),
    };
    let (kind, what) = match write.end {
        _ if !is_whole && !made.is_empty() => (Kind::TornWrite, "the database has only a part of"),
        Some((_, Outcome::Committed(_))) if !is_whole => (Kind::LostWrite, "the database lacks"),
        Some((_, Outcome::Committed(rows)))
            if !rows.is_empty() && !made.iter().map(|place| &state(place).row).eq(rows) =>
        {
            (Kind::LostWrite, "the database has other rows than those returned by")
        }
        _ => return None,
    };
    let mut story = format!("{what} {}\n", write.describe(timelines.epoch));
    for &key in write.keys() {
        let timeline = &timelines.by_key[key as usize];
        let newest = timeline.possibly_by_near(write.end.map_or(write.start, |(end, _)| end), 0);
        story += &timelines.slice(key, timeline.surely_before(write.start)..=newest);
    }
    Some(Violation { kind, at: write.start, story })
}

impl Write<'_> {
    pub(super) fn keys(&self) -> &[i64] {
        match &self.intent.effect {
            Effect::Store(keys) | Effect::StoreExisting(keys) => keys,
            Effect::Remove { key, .. } => std::slice::from_ref(key),
        }
    }

    /// When its caller was told that it had been committed.
    pub(super) fn acknowledged(&self) -> Option<Time> {
        self.end.filter(|(_, outcome)| matches!(outcome, Outcome::Committed(_))).map(|(at, _)| at)
    }

    pub(super) fn describe(&self, epoch: Epoch) -> String {
        let ending = match self.end {
            Some((at, Outcome::Committed(_))) => format!("{}: committed", epoch.show(at)),
            Some((at, outcome)) => format!("{}: {outcome:?}", epoch.show(at)),
            None => ": killed".to_owned(),
        };
        let (Self { log, stamp, intent, .. }, start) = (self, epoch.show(self.start));
        format!(
            "write {stamp}, {} {} {:?}, {start}..{ending}",
            log.plan, intent.call, intent.effect
        )
    }
}
