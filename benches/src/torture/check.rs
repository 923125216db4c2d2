//! Checks a history against the promises.
//!
//! Every verdict follows from the order of recorded times, and none from how long anything ought to
//! take. A slow machine widens the intervals, which can hide a violation and cannot invent one.

mod moments;
mod reads;
#[cfg(test)]
mod tests;
mod timeline;
mod writes;

use std::fmt;

use self::timeline::Timelines;
use super::bank::Account;
use super::history::{Event, Log, Origin, Read, Time};

/// A broken promise.
#[derive(Debug)]
pub(super) struct Violation {
    pub(super) kind: Kind,
    pub(super) at: Time,
    /// What happened, followed by the part of the history that shows it.
    pub(super) story: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// A read gave a row that was never committed, or not yet.
    Uncommitted,
    /// A read gave a state that was replaced longer ago than `max_staleness`.
    Stale,
    /// A read gave a state that was replaced before a finished `sync` began.
    StaleAfterSync,
    /// A read gave a state older than a finished write of the same process.
    OwnWriteUnseen,
    /// A read left out a row that was there for all the time that it may reflect.
    MissingRow,
    /// A read of many rows gave a state that its table never had.
    TornRead,
    /// A view gave two tables as they never were together.
    TornTables,
    /// A read gave an earlier state than a finished read of many rows in the same process.
    WentBack,
    /// A read gave rows twice, out of order, or that it did not ask for.
    Malformed,
    /// A write replaced a state other than the one that it was based on.
    LostUpdate,
    /// A write was acknowledged, and the database does not have it as acknowledged.
    LostWrite,
    AppliedTwice,
    /// The database has a write that was refused or rolled back, or that nobody made.
    PhantomWrite,
    /// The database has a part of a write.
    TornWrite,
    OverBudget,
    Alarm,
}

/// Shows times as seconds since the run's first operation.
#[derive(Clone, Copy, Debug)]
pub(super) struct Epoch(Time);

/// The violations in order of time. `trail` has every committed state, each key's in commit order.
pub(super) fn check(logs: &[Log], trail: &[Account]) -> Vec<Violation> {
    let writes = writes::gather(logs);
    let timelines = Timelines::new(logs, &writes, trail);
    let mut violations = writes::check(&writes, &timelines);
    for log in logs {
        let wrong_rows = reads::check(log, &timelines);
        let faulty = wrong_rows.iter().map(|violation| violation.at).collect();
        violations.extend(wrong_rows);
        violations.extend(moments::check(log, &timelines, &faulty));
        violations.extend(log.events.iter().filter_map(|event| {
            let (kind, at, what) = match event {
                Event::Alarm { at, what } => (Kind::Alarm, *at, what.clone()),
                Event::Memory { at, used, limit } if used > limit => {
                    (Kind::OverBudget, *at, format!("holds {used} under a limit of {limit}"))
                }
                _ => return None,
            };
            Some(Violation { kind, at, story: format!("{}: {what}\n", log.plan) })
        }));
    }
    violations.sort_by_key(|violation| violation.at);
    violations
}

/// The first lines of the story of a wrong read.
fn describe(log: &Log, read: &Read, epoch: Epoch) -> String {
    let Read { call, scope, origin, start, end, .. } = read;
    let table = if matches!(origin, Origin::Replicas) { " of replicas" } else { "" };
    let (plan, from, to) = (&log.plan, epoch.show(*start), epoch.show(*end));
    format!("{plan} {call}{table} {scope:?}, {from}..{to}\n  with {:?}\n", plan.settings())
}

impl Kind {
    pub(super) fn is_wrong_read(self) -> bool {
        self <= Self::Malformed
    }

    pub(super) fn is_lost_write(self) -> bool {
        (Self::LostUpdate..=Self::TornWrite).contains(&self)
    }
}

impl Epoch {
    pub(super) fn of(logs: &[Log]) -> Self {
        let start = |event: &Event| match event {
            Event::Read(read) => Some(read.start),
            Event::Began { at, .. } => Some(*at),
            _ => None,
        };
        Self(logs.iter().filter_map(|log| log.events.iter().find_map(start)).min().unwrap_or(0))
    }

    pub(super) fn show(self, time: Time) -> impl fmt::Display {
        match time {
            Time::MAX => "the end".to_owned(),
            time => format!("{:.4}", time.saturating_sub(self.0) as f64 / 1e9),
        }
    }
}
