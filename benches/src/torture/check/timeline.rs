//! The committed states of each key, with bounds on when each was committed.

use std::fmt::Write as _;
use std::ops::RangeInclusive;

use foldhash::HashMap;

use super::Epoch;
use super::writes::Write;
use crate::torture::bank::{Account, GONE, KEYS, OPENING};
use crate::torture::history::{Effect, Event, Outcome, Sight, Time};
use crate::torture::log::Log;

pub(super) struct Timelines<'h> {
    pub(super) by_key: Vec<Timeline<'h>>,
    pub(super) epoch: Epoch,
}

/// When each state of each key was first read.
pub(super) struct Sightings(Vec<Vec<Time>>);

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
    /// The bounds are not in order until [`Self::tighten`].
    pub(super) fn new(logs: &[Log], writes: &'h [Write<'h>], trail: &[Account]) -> Self {
        let settled = logs.iter().flat_map(|log| &log.events).filter_map(|event| match event {
            Event::Settled { at } => Some(*at),
            _ => None,
        });
        let settled = settled.max().unwrap_or(Time::MAX);
        let mut by_key: Vec<_> = (0..KEYS).map(Timeline::new).collect();
        for &row in trail {
            let latest = if row.stamp == OPENING { 0 } else { settled };
            by_key[row.id as usize].push(row, latest);
        }
        let mut timelines = Self { by_key, epoch: Epoch::of(logs) };
        writes.iter().for_each(|write| timelines.credit(write));
        timelines
    }

    /// None so far.
    pub(super) fn sightings(&self) -> Sightings {
        Sightings(self.by_key.iter().map(|it| vec![Time::MAX; it.states.len()]).collect())
    }

    pub(super) fn witness(&self, sight: &Sight, sightings: &mut Sightings) {
        let Sight::Rows(read) = sight else { return };
        for row in &read.rows {
            if let Some(timeline) = self.by_key.get(row.id as usize)
                && let Some(position) = timeline.position(row)
                // A read of what was not yet committed is no evidence against other reads.
                && timeline.states[position].earliest <= read.end
            {
                let first = &mut sightings.0[row.id as usize][position];
                *first = read.end.min(*first);
            }
        }
    }

    pub(super) fn tighten(&mut self, all: &[Sightings]) {
        for (key, timeline) in self.by_key.iter_mut().enumerate() {
            for sightings in all {
                for (state, &first) in timeline.states.iter_mut().zip(&sightings.0[key]) {
                    state.latest = state.latest.min(first);
                }
            }
            timeline.tighten();
        }
    }

    /// The key and position of each state that this write made, or for a removal may have made.
    pub(super) fn made_by(&self, write: &Write<'_>) -> impl Iterator<Item = (usize, usize)> {
        write.keys().iter().filter_map(move |&key| {
            let timeline = &self.by_key[key as usize];
            let position = match &write.intent.effect {
                Effect::Remove { victim, .. } => timeline.removed.get(victim),
                _ => timeline.stored.get(&write.stamp),
            };
            Some((key as usize, *position?))
        })
    }

    /// A line for each of these states of a key, and for their neighbours.
    pub(super) fn slice(&self, key: i64, positions: RangeInclusive<usize>) -> String {
        let timeline = &self.by_key[key as usize];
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
        for (key, position) in Vec::from_iter(self.made_by(write)) {
            let state = &mut self.by_key[key].states[position];
            match (write.acknowledged(), state.writer) {
                (_, Some(other)) if other.acknowledged().is_some() => continue,
                (None, Some(other)) if other.earliest <= write.earliest => continue,
                (end, _) => state.latest = state.latest.min(end.unwrap_or(Time::MAX)),
            }
            (state.earliest, state.writer) = (write.earliest, Some(write));
        }
    }
}

impl Timeline<'_> {
    fn new(key: i64) -> Self {
        let row = Account::new(key, 0, GONE);
        let states = vec![State { row, earliest: 0, latest: 0, writer: None }];
        Self { states, stored: HashMap::default(), removed: HashMap::default() }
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
        self.surely_before_near(time, 0)
    }

    /// The same, and quicker if the guess is right.
    pub(super) fn surely_before_near(&self, time: Time, guess: usize) -> usize {
        self.last_that(guess, |state| state.latest < time.max(1))
    }

    /// The newest state that may have been committed by this time.
    pub(super) fn possibly_by_near(&self, time: Time, guess: usize) -> usize {
        self.last_that(guess, |state| state.earliest <= time)
    }

    fn last_that(&self, guess: usize, holds: impl Fn(&State<'_>) -> bool) -> usize {
        if holds(&self.states[guess]) && !self.states.get(guess + 1).is_some_and(&holds) {
            return guess;
        }
        self.states.partition_point(holds) - 1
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
