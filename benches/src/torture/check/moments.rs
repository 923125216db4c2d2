//! Holds reads of many rows to one moment of the database, and later reads to no earlier one.
//!
//! A moment has a state for each key. With a state it has the others of the same write, and all that
//! were committed before that write could have been. Those rules only ever move a key forward, so
//! applying them to what a read showed gives the earliest moment that it can have been, or none.

use super::timeline::Timelines;
use super::{Kind, Violation, describe};
use crate::torture::bank::KEYS;
use crate::torture::history::{Call, Origin, Promise, Read, Time};
use crate::torture::log::Log;

/// A position in the timeline of each key.
type Moment = [u32; KEYS as usize];

/// Takes the reads of one process in the order of their ends.
pub(super) struct Moments<'a> {
    log: &'a Log,
    timelines: &'a Timelines<'a>,
    opening: Moment,
    /// For each series, every rise of the moment that its finished reads have shown or implied.
    floors: [Vec<Floor>; 3],
}

struct Floor {
    moment: Moment,
    /// The read that raised it.
    call: Call,
    end: Time,
}

/// Reads that must not go back on each other.
#[derive(Clone, Copy)]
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

impl<'a> Moments<'a> {
    pub(super) fn new(log: &'a Log, timelines: &'a Timelines<'a>) -> Self {
        let opening = std::array::from_fn(|key| timelines.by_key[key].surely_before(0) as u32);
        Self { log, timelines, opening, floors: Default::default() }
    }

    pub(super) fn check(&mut self, read: &Read) -> Option<Violation> {
        if read.promise == Promise::RowByRow {
            return None;
        }
        let moment = match self.judge(read) {
            Ok(moment) => moment,
            Err((kind, evidence)) => {
                let story = describe(self.log, read, self.timelines.epoch) + &evidence;
                return Some(Violation { kind, at: read.start, story });
            }
        };
        for &series in raised_by(read) {
            let floors = &mut self.floors[series as usize];
            let last = floors.last().map_or(&self.opening, |floor| &floor.moment);
            let moment = later_of(last, &moment);
            if moment != *last {
                floors.push(Floor { moment, call: read.call, end: read.end });
            }
        }
        None
    }

    /// The earliest moment that the read may have shown, or why there is none.
    fn judge(&self, read: &Read) -> Result<Moment, (Kind, String)> {
        if let Origin::View { replicas } | Origin::Step { replicas } = &read.origin
            && *replicas != read.rows
        {
            let only = |these: &[_], those: &[_]| {
                format!("{:?}", Vec::from_iter(these.iter().filter(|row| !those.contains(*row))))
            };
            let (first, second) = (only(&read.rows, replicas), only(replicas, &read.rows));
            let evidence = format!("  gave {first} in one table\n  and {second} in the other\n");
            return Err((Kind::TornTables, evidence));
        }
        let finished = |&series: &Series| {
            let floors = &self.floors[series as usize];
            &floors[..floors.partition_point(|floor| floor.end < read.start)]
        };
        let floors = || binding(read).iter().map(finished);
        let latest = floors().filter_map(<[Floor]>::last);
        let floor = latest.fold(self.opening, |moment, floor| later_of(&moment, &floor.moment));
        self.earliest_moment(read, floor).map_err(|misfit| {
            if let Err(misfit) = self.earliest_moment(read, self.opening) {
                let evidence = format!("{}  among {:?}\n", self.tell(read, &misfit), read.rows);
                return (Kind::TornRead, evidence);
            }
            let key = misfit.key as usize;
            let earlier = floors().flatten().find(|it| it.moment[key] == floor[key]);
            let earlier = earlier.map(|Floor { call, end, .. }| {
                format!("  after a {call:?} that ended at {}\n", self.timelines.epoch.show(*end))
            });
            (Kind::WentBack, earlier.unwrap_or_default() + &self.tell(read, &misfit))
        })
    }

    /// `moment` obeys the rules already, so most reads, which fit it as it is, need no more.
    fn earliest_moment(&self, read: &Read, mut moment: Moment) -> Result<Moment, Misfit> {
        // One key cannot be torn, and such a read binds no other.
        while self.fit(read, &mut moment)? && read.promise != Promise::NoEarlier {
            while self.imply(&mut moment) {}
        }
        Ok(moment)
    }

    /// Moves keys forward to what the read shows, and says whether any moved.
    fn fit(&self, read: &Read, moment: &mut Moment) -> Result<bool, Misfit> {
        let mut has_moved = false;
        for (key, given) in read.answers() {
            let timeline = &self.timelines.by_key[key as usize];
            let position = moment[key as usize] as usize;
            let fitting = match given {
                Some(row) if timeline.states[position].row == *row => Some(position),
                Some(row) => timeline.position(row).filter(|shown| *shown >= position),
                None => (timeline.states[position..].iter())
                    .take_while(|state| state.earliest <= read.end)
                    .position(|state| !state.row().is_some_and(|row| read.scope.has(row)))
                    .map(|ahead| position + ahead),
            };
            let fitting = fitting.ok_or(Misfit { key, position })?;
            has_moved |= fitting != position;
            moment[key as usize] = fitting as u32;
        }
        Ok(has_moved)
    }

    /// Applies the two rules once, and says whether any key moved.
    fn imply(&self, moment: &mut Moment) -> bool {
        let (before, by_key) = (*moment, &self.timelines.by_key);
        let states = by_key.iter().zip(before).map(|(it, at)| &it.states[at as usize]);
        let time = states.map(|state| state.earliest).max().unwrap_or(0);
        for (key, timeline) in by_key.iter().enumerate() {
            let settled = timeline.surely_before_near(time, moment[key] as usize);
            let position = settled.max(moment[key] as usize);
            moment[key] = position as u32;
            let writes = timeline.states[settled..=position].iter().filter_map(|it| it.writer);
            let implied = writes.filter(|write| write.keys().len() > 1);
            for (key, position) in implied.flat_map(|it| self.timelines.made_by(it)) {
                moment[key] = moment[key].max(position as u32);
            }
        }
        *moment != before
    }

    fn tell(&self, read: &Read, &Misfit { key, position }: &Misfit) -> String {
        let given = read.rows.iter().find(|row| row.id == key);
        let given = given.map_or(format!("no row for key {key}"), |row| format!("{row:?}"));
        let states = self.timelines.slice(key, position.saturating_sub(2)..=position);
        format!("  gave {given}, where state {position} or a later one was due\n{states}")
    }
}

fn later_of(first: &Moment, second: &Moment) -> Moment {
    std::array::from_fn(|key| first[key].max(second[key]))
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
