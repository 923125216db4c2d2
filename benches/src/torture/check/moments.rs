//! Holds reads of many rows to one moment of the database, and later reads to no earlier one.
//!
//! A moment has a state for each key. With a state it has the others of the same write, and all that
//! were committed before that write could have been. Those rules only ever move a key forward, so
//! applying them to what a read showed gives the earliest moment that it can have been, or none.

use std::collections::{BTreeMap, BTreeSet};

use super::timeline::Timelines;
use super::{Kind, Violation, describe};
use crate::torture::history::{Event, Log, Origin, Promise, Read, Time};

/// A position in the timeline of each key.
type Moment = BTreeMap<i64, usize>;

/// The latest position of each key that finished reads have shown or implied, with the read that did.
type Floor<'h> = BTreeMap<i64, (usize, &'h Read)>;

/// Reads that must not go back on each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Series {
    Accounts,
    Replicas,
    Steps,
}

/// A key that had to be at this position or later, where the read does not show it.
struct Misfit {
    key: i64,
    position: usize,
}

/// Reads that began at a time in `faulty` have been found wrong already, and are passed over.
pub(super) fn check(
    log: &Log,
    timelines: &Timelines<'_>,
    faulty: &BTreeSet<Time>,
) -> Vec<Violation> {
    let reads = log.events.iter().filter_map(|event| match event {
        Event::Read(read) if read.promise != Promise::RowByRow => Some(read),
        _ => None,
    });
    let mut reads: Vec<_> = reads.filter(|read| !faulty.contains(&read.start)).collect();
    reads.sort_by_key(|read| read.start);
    let (mut floors, mut unfinished) = (BTreeMap::<Series, Floor<'_>>::new(), Vec::new());
    let mut violations = Vec::new();
    for read in reads {
        for (earlier, moment) in
            unfinished.extract_if(.., |(it, _): &mut (&Read, _)| it.end < read.start)
        {
            for &series in raised_by(earlier) {
                let shown =
                    Moment::iter(&moment).map(|(&key, &position)| (key, (position, earlier)));
                raise(floors.entry(series).or_default(), shown);
            }
        }
        let mut floor = Floor::new();
        for known in binding(read).iter().filter_map(|series| floors.get(series)) {
            raise(&mut floor, known.iter().map(|(&key, &entry)| (key, entry)));
        }
        match judge(read, &floor, timelines) {
            Ok(moment) => unfinished.push((read, moment)),
            Err((kind, evidence)) => {
                let story = format!("{}{evidence}", describe(log, read, timelines.epoch));
                violations.push(Violation { kind, at: read.start, story });
            }
        }
    }
    violations
}

/// The earliest moment that the read may have shown, or why there is none.
fn judge(
    read: &Read,
    floor: &Floor<'_>,
    timelines: &Timelines<'_>,
) -> Result<Moment, (Kind, String)> {
    if let Origin::View { replicas } | Origin::Step { replicas } = &read.origin
        && *replicas != read.rows
    {
        let only = |these: &[_], those: &[_]| {
            format!("{:?}", Vec::from_iter(these.iter().filter(|row| !those.contains(*row))))
        };
        let (first, second) = (only(&read.rows, replicas), only(replicas, &read.rows));
        return Err((
            Kind::TornTables,
            format!("  gave {first} in one table\n  and {second} in the other\n"),
        ));
    }
    let tell = |Misfit { key, position }| {
        let given = read.row(key).map_or(format!("no row for key {key}"), |row| format!("{row:?}"));
        let states = timelines.slice(key, position.saturating_sub(2)..=position);
        format!("  gave {given}, where state {position} or a later one was due\n{states}")
    };
    earliest_moment(read, Moment::new(), timelines)
        .map_err(|misfit| (Kind::TornRead, format!("{}  among {:?}\n", tell(misfit), read.rows)))?;
    let start = floor.iter().map(|(&key, &(position, _))| (key, position)).collect();
    earliest_moment(read, start, timelines).map_err(|misfit| {
        let earlier = floor.get(&misfit.key).map(|(_, Read { call, scope, start, end, .. })| {
            let (start, end) = (timelines.epoch.show(*start), timelines.epoch.show(*end));
            format!("  after {call} {scope:?}, {start}..{end}\n")
        });
        (Kind::WentBack, earlier.unwrap_or_default() + &tell(misfit))
    })
}

fn earliest_moment(
    read: &Read,
    mut moment: Moment,
    timelines: &Timelines<'_>,
) -> Result<Moment, Misfit> {
    loop {
        let (before, mut time) = (moment.clone(), 0);
        for (&key, timeline) in &timelines.by_key {
            let position = moment.entry(key).or_default();
            let fitting = match read.row(key) {
                Some(row) => timeline.position(row).filter(|shown| shown >= position),
                None if !read.scope.has_key(key) => Some(*position),
                None => (*position..=timeline.possibly_by(read.end))
                    .find(|&at| !timeline.states[at].row().is_some_and(|row| read.scope.has(row))),
            };
            *position = fitting.ok_or(Misfit { key, position: *position })?;
            time = timeline.states[*position].earliest.max(time);
        }
        for (key, timeline) in &timelines.by_key {
            let settled = timeline.surely_before(time);
            let position = moment[key].max(settled);
            let writes = timeline.states[settled..=position].iter().filter_map(|it| it.writer);
            let implied = writes.filter(|write| write.keys().len() > 1);
            for (key, position) in
                implied.flat_map(|it| timelines.made_by(it)).chain([(*key, position)])
            {
                moment.entry(key).and_modify(|known| *known = position.max(*known));
            }
        }
        if moment == before {
            return Ok(moment);
        }
    }
}

fn raise<'h>(floor: &mut Floor<'h>, entries: impl Iterator<Item = (i64, (usize, &'h Read))>) {
    for (key, entry) in entries {
        let known = floor.entry(key).or_insert(entry);
        if entry.0 > known.0 {
            *known = entry;
        }
    }
}

/// The series whose finished reads this one must not go back on. A table that has lost its triggers
/// is read from the database and so runs ahead of the other, which is why each has its own.
fn binding(read: &Read) -> &'static [Series] {
    match (read.promise, &read.origin) {
        (Promise::RowByRow | Promise::OneMoment, _) => &[],
        (_, Origin::Accounts) => &[Series::Accounts],
        (_, Origin::Replicas) => &[Series::Replicas],
        (_, Origin::View { .. }) => &[Series::Accounts, Series::Replicas],
        (_, Origin::Step { .. }) => &[Series::Steps],
    }
}

/// The series whose later reads must not go back on this one.
fn raised_by(read: &Read) -> &'static [Series] {
    match (read.promise, &read.origin) {
        (Promise::NoEarlier, _) => &[],
        (_, Origin::Step { .. }) => &[Series::Accounts, Series::Replicas, Series::Steps],
        _ => binding(read),
    }
}
