//! Checks a history against the promises.
//!
//! Every verdict follows from the order of recorded times, and none from how long anything ought to
//! take. A slow machine widens the intervals, which can hide a violation and cannot invent one.
//!
//! The writes are held in memory. The reads pass through twice, one at a time: first to bound when
//! each state was committed, and then to be judged.

mod moments;
mod objects;
mod reads;
mod syncs;
#[cfg(test)]
mod tests;
mod timeline;
mod writes;

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use parking_lot::Mutex;

use self::moments::Moments;
use self::objects::Objects;
use self::reads::Reads;
use self::syncs::Syncs;
use self::timeline::Timelines;
use super::bank::Account;
use super::history::{Call, Event, Origin, Read, Sight, Time};
use super::log::Log;

/// After this many wrong reads, the rest of a process's are passed over.
const MOST_WRONG_READS: usize = 1000;

#[derive(Debug, Default)]
pub(super) struct Verdict {
    /// In order of time.
    pub(super) violations: Vec<Violation>,
    /// How many reads of each kind were judged.
    pub(super) checked: BTreeMap<Call, u64>,
}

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
    /// A lookup gave an object that had been replaced or removed, and too long ago if it is shared.
    StaleObject,
    /// A lookup gave nothing, though the store had to have the object.
    MissingObject,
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
    /// `health` called caches current when the database had been down for longer than their bound.
    FalseHealth,
    Alarm,
}

/// Shows times as seconds since the run's first operation.
#[derive(Clone, Copy, Debug)]
pub(super) struct Epoch(Time);

/// `trail` has every committed state, each key's in commit order.
pub(super) fn check(logs: &[Log], trail: &[Account]) -> Result<Verdict> {
    let writes = writes::gather(logs);
    let mut timelines = Timelines::new(logs, &writes, trail);
    let witnessed = share_out(
        logs,
        || timelines.sightings(),
        |sightings, log| {
            log.files
                .sights()?
                .try_for_each(|sight| sight.map(|it| timelines.witness(&it, sightings)))
        },
    )?;
    timelines.tighten(&witnessed);
    let objects = Objects::new(logs, timelines.epoch);
    let judge = |verdict: &mut Verdict, log: &Log| judge_reads(log, &timelines, &objects, verdict);
    let mut verdict = Verdict::default();
    for part in share_out(logs, Verdict::default, judge)? {
        verdict.violations.extend(part.violations);
        for (call, count) in part.checked {
            *verdict.checked.entry(call).or_default() += count;
        }
    }
    verdict.violations.extend(writes::check(&writes, &timelines));
    verdict.violations.extend(judge_events(logs));
    verdict.violations.sort_by_key(|violation| violation.at);
    Ok(verdict)
}

/// Has each core take one log after another, and gives what each core gathered.
fn share_out<T: Send>(
    logs: &[Log],
    start: impl Fn() -> T + Sync,
    add: impl Fn(&mut T, &Log) -> Result<()> + Sync,
) -> Result<Vec<T>> {
    let left = Mutex::new(logs.iter());
    let work = || {
        let mut gathered = start();
        std::iter::from_fn(|| left.lock().next()).try_for_each(|log| add(&mut gathered, log))?;
        Ok(gathered)
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from).min(8);
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().expect("a checker's thread")).collect()
    })
}

fn judge_reads(
    log: &Log,
    timelines: &Timelines<'_>,
    objects: &Objects<'_>,
    verdict: &mut Verdict,
) -> Result<()> {
    let (mut reads, mut moments) = (Reads::new(log, timelines), Moments::new(log, timelines));
    let (syncs, most) = (Syncs::of_objects(log), verdict.violations.len() + MOST_WRONG_READS);
    for sight in log.files.sights()? {
        let (call, violation) = match sight? {
            Sight::Rows(read) => (read.call, reads.check(&read).or_else(|| moments.check(&read))),
            Sight::Object(lookup) => (Call::GetObject, objects.check(log, &syncs, &lookup)),
        };
        *verdict.checked.entry(call).or_default() += 1;
        verdict.violations.extend(violation);
        if verdict.violations.len() == most {
            break;
        }
    }
    Ok(())
}

fn judge_events(logs: &[Log]) -> Vec<Violation> {
    let events = || logs.iter().flat_map(|log| log.events.iter().map(move |event| (log, event)));
    let outages = Vec::from_iter(events().filter_map(|(_, event)| match *event {
        Event::Outage { start, end } => Some(start..end),
        _ => None,
    }));
    let judge = |(log, event): (&Log, &Event)| {
        let bound = log.max_staleness.as_nanos() as Time;
        let (kind, at, what) = match event {
            Event::Alarm { at, what } => (Kind::Alarm, *at, what.clone()),
            Event::Memory { at, used, limit } if used > limit => {
                (Kind::OverBudget, *at, format!("holds {used} under a limit of {limit}"))
            }
            Event::Healthy { start, end, caches }
                if outages.iter().any(|it| it.start + bound < *start && *end < it.end) =>
            {
                (Kind::FalseHealth, *start, format!("calls its {caches} current in an outage"))
            }
            _ => return None,
        };
        Some(Violation { kind, at, story: format!("{}: {what}\n", log.plan) })
    };
    events().filter_map(judge).collect()
}

/// The first lines of the story of a wrong read.
fn describe(log: &Log, read: &Read, epoch: Epoch) -> String {
    let Read { call, scope, origin, start, end, .. } = read;
    let table = if matches!(origin, Origin::Replicas) { " of replicas" } else { "" };
    let (plan, from, to) = (&log.plan, epoch.show(*start), epoch.show(*end));
    format!("{plan} {call:?}{table} {scope:?}, {from}..{to}\n  with {:?}\n", plan.settings())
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
