//! The committed states of each key, with bounds on when each was committed.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write as _;
use std::ops::RangeInclusive;

use super::Epoch;
use super::writes::Write;
use crate::torture::bank::{Account, GONE, KEYS, OPENING};
use crate::torture::history::{Effect, Event, Log, Outcome, Time};

pub(super) struct Timelines<'h> {
    pub(super) by_key: BTreeMap<i64, Timeline<'h>>,
    pub(super) epoch: Epoch,
}

/// Both bounds rise along the states. The first state is the absence before any write.
pub(super) struct Timeline<'h> {
    pub(super) states: Vec<State<'h>>,
    stored: HashMap<i64, usize>,
    /// The removals, by the stamp of what they removed.
    removed: HashMap<i64, usize>,
}

pub(super) struct State<'h> {
    pub(super) row: Account,
    /// It was not committed before this, since its write had not begun or was still open.
    pub(super) earliest: Time,
    /// It was committed by this, since it or a later state had been acknowledged or read.
    pub(super) latest: Time,
    /// Of several removals that may have made it, this is the one that was acknowledged, if any was.
    pub(super) writer: Option<&'h Write<'h>>,
}

impl<'h> Timelines<'h> {
    pub(super) fn new(logs: &[Log], writes: &'h [Write<'h>], trail: &[Account]) -> Self {
        let events = || logs.iter().flat_map(|log| &log.events);
        let settled = events().filter_map(|event| match event {
            Event::Settled { at } => Some(*at),
            _ => None,
        });
        let settled = settled.max().unwrap_or(Time::MAX);
        let mut by_key: BTreeMap<_, _> = (0..KEYS).map(|key| (key, Timeline::new(key))).collect();
        for &row in trail {
            let latest = if row.stamp == OPENING { 0 } else { settled };
            by_key.entry(row.id).or_insert_with(|| Timeline::new(row.id)).push(row, latest);
        }
        let mut timelines = Self { by_key, epoch: Epoch::of(logs) };
        writes.iter().for_each(|write| timelines.credit(write));
        for event in events() {
            if let Event::Read(read) = event {
                read.rows.iter().for_each(|row| timelines.witness(row, read.end));
            }
        }
        timelines.by_key.values_mut().for_each(Timeline::tighten);
        timelines
    }

    /// The key and position of each state that this write made, or for a removal may have made.
    pub(super) fn made_by(&self, write: &Write<'_>) -> Vec<(i64, usize)> {
        let find = |key: &i64| {
            let timeline = self.by_key.get(key)?;
            let position = match &write.intent.effect {
                Effect::Remove { victim, .. } => timeline.removed.get(victim),
                _ => timeline.stored.get(&write.stamp),
            };
            Some((*key, *position?))
        };
        write.keys().iter().filter_map(find).collect()
    }

    /// A line for each of these states of a key, and for their neighbours.
    pub(super) fn slice(&self, key: i64, positions: RangeInclusive<usize>) -> String {
        let Some(timeline) = self.by_key.get(&key) else { return String::new() };
        let (mut text, first) = (format!("  states of key {key}:\n"), positions.start());
        let shown = timeline.states.iter().enumerate().take(positions.end().saturating_add(2));
        for (position, state) in shown.skip(first.saturating_sub(1)).take(12) {
            let row = state.row().map_or("absent".to_owned(), |row| format!("{row:?}"));
            let (earliest, latest) =
                (self.epoch.show(state.earliest), self.epoch.show(state.latest));
            let _ = writeln!(text, "  {position:>5}  {row}, committed in {earliest}..{latest}");
            if let Some(write) = state.writer {
                let _ = writeln!(text, "           by {}", write.describe(self.epoch));
            }
        }
        text
    }

    fn credit(&mut self, write: &'h Write<'h>) {
        if matches!(write.end, Some((_, Outcome::Refused(_)))) {
            return;
        }
        for (key, position) in self.made_by(write) {
            let state = &mut self.by_key.get_mut(&key).expect("just found").states[position];
            match (write.acknowledged(), state.writer) {
                (_, Some(other)) if other.acknowledged().is_some() => continue,
                (None, Some(other)) if other.earliest <= write.earliest => continue,
                (end, _) => state.latest = state.latest.min(end.unwrap_or(Time::MAX)),
            }
            (state.earliest, state.writer) = (write.earliest, Some(write));
        }
    }

    fn witness(&mut self, row: &Account, time: Time) {
        if let Some(timeline) = self.by_key.get_mut(&row.id)
            && let Some(position) = timeline.position(row)
            && let state = &mut timeline.states[position]
            // A read of what was not yet committed is no evidence against other reads.
            && state.earliest <= time
        {
            state.latest = state.latest.min(time);
        }
    }
}

impl Timeline<'_> {
    fn new(key: i64) -> Self {
        let row = Account::new(key, 0, GONE);
        let states = vec![State { row, earliest: 0, latest: 0, writer: None }];
        Self { states, stored: HashMap::new(), removed: HashMap::new() }
    }

    /// Where this very row stands, if it was ever committed.
    pub(super) fn position(&self, row: &Account) -> Option<usize> {
        self.stored.get(&row.stamp).copied().filter(|&position| self.states[position].row == *row)
    }

    /// Whether an earlier state has the stamp of this one.
    pub(super) fn is_repeat(&self, position: usize) -> bool {
        self.stored.get(&self.states[position].row.stamp).is_some_and(|&first| first < position)
    }

    /// The newest state that was surely committed before this time.
    pub(super) fn surely_before(&self, time: Time) -> usize {
        self.states.partition_point(|state| state.latest < time.max(1)) - 1
    }

    /// The newest state that may have been committed by this time.
    pub(super) fn possibly_by(&self, time: Time) -> usize {
        self.states.partition_point(|state| state.earliest <= time) - 1
    }

    fn push(&mut self, row: Account, latest: Time) {
        // An insert that raced with a removal raises its own version before it commits.
        if let [.., before, inserted] = &mut self.states[..]
            && before.row().is_none()
            && (Account { version: row.version, ..inserted.row }) == row
        {
            inserted.row = row;
            return;
        }
        match row.stamp {
            GONE => self.removed.entry(row.previous),
            stamp => self.stored.entry(stamp),
        }
        .or_insert(self.states.len());
        self.states.push(State { row, earliest: 0, latest, writer: None });
    }

    fn tighten(&mut self) {
        let (mut earliest, mut latest) = (0, Time::MAX);
        for state in &mut self.states {
            earliest = state.earliest.max(earliest);
            state.earliest = earliest;
        }
        for state in self.states.iter_mut().rev() {
            latest = state.latest.min(latest);
            state.latest = latest;
        }
    }
}

impl State<'_> {
    pub(super) fn row(&self) -> Option<&Account> {
        (self.row.stamp != GONE).then_some(&self.row)
    }
}
