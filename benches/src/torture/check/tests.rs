//! Small histories. Times are nanoseconds, `max_staleness` is 100, and key 1 starts in branch 0.

mod moments;
mod objects;

use std::time::Duration;

use self::Entry::*;
use super::Kind::{self, *};
use crate::torture::bank::{Account, GONE, OPENING};
use crate::torture::history::{
    Call, Effect, Event, Files, Intent, Origin, Outcome, Promise, Read, Scope, Sight, Time,
};
use crate::torture::log::Log;
use crate::torture::plan::Plan;

const FIRST: Account = Account::new(1, 0, OPENING);
const SECOND: Account = Account { branch: 1, stamp: 20, previous: OPENING, version: 1, ..FIRST };
const THIRD: Account = Account { stamp: 30, previous: 20, version: 2, ..SECOND };
const REMOVED: Account = Account { stamp: GONE, previous: OPENING, ..FIRST };
const REMOVAL: Effect = Effect::Remove { key: 1, victim: OPENING };

enum Entry {
    Did(Event),
    Saw(Sight),
    /// Gives the process a `serve_stale_for` of this long.
    ServesStale(Time),
}

/// Each process is a list of groups of entries.
#[track_caller]
fn check<const N: usize>(trail: &[Account], processes: [Vec<Vec<Entry>>; N], expected: &[Kind]) {
    let folder = tempfile::tempdir().unwrap();
    let log = |(place, groups): (usize, Vec<Vec<Entry>>)| {
        let plan = Plan { place, ..Plan::default() };
        let files = Files::create(folder.path(), &plan).unwrap();
        let (mut events, mut sights, mut serve_stale_for) = (Vec::new(), Vec::new(), None);
        for entry in groups.into_iter().flatten() {
            match entry {
                Did(event) => events.push(event),
                Saw(sight) => sights.push(sight),
                ServesStale(limit) => serve_stale_for = Some(Duration::from_nanos(limit)),
            }
        }
        sights.sort_by_key(|sight| match sight {
            Sight::Rows(read) => read.end,
            Sight::Object(lookup) => lookup.end,
        });
        let recorder = files.recorder().unwrap();
        sights.into_iter().for_each(|sight| recorder.saw(sight));
        recorder.flush();
        let max_staleness = Duration::from_nanos(100);
        Log { plan, max_staleness, serve_stale_for, events, files, tally: Default::default() }
    };
    let logs = Vec::from_iter(processes.into_iter().enumerate().map(log));
    let violations = super::check(&logs, &[&[FIRST], trail].concat()).unwrap().violations;
    let kinds: Vec<_> = violations.iter().map(|violation| violation.kind).collect();
    assert_eq!(kinds, expected, "{violations:#?}");
}

fn read(scope: Scope, start: Time, end: Time, rows: &[Account]) -> Vec<Entry> {
    let (call, origin, promise) = (Call::Get, Origin::Accounts, Promise::RowByRow);
    vec![Saw(Sight::Rows(Read { call, scope, origin, promise, start, end, rows: rows.into() }))]
}

fn get(at: Time, row: Option<Account>) -> Vec<Entry> {
    read(Scope::Keys(vec![1]), at, at + 1, row.as_slice())
}

fn write(stamp: i64, effect: Effect, start: Time, end: Option<(Time, Outcome)>) -> Vec<Entry> {
    let began = Event::Began { stamp, at: start, intent: Intent { call: "write".into(), effect } };
    [began]
        .into_iter()
        .chain(end.map(|(at, outcome)| Event::Ended { stamp, at, outcome }))
        .map(Did)
        .collect()
}

fn store(row: Account, start: Time, end: Option<(Time, Outcome)>) -> Vec<Entry> {
    write(row.stamp, Effect::Store(vec![row.id]), start, end)
}

fn save(row: Account, start: Time, end: Time) -> Vec<Entry> {
    store(row, start, Some((end, Outcome::Committed(vec![row]))))
}

fn done(at: Time) -> Option<(Time, Outcome)> {
    Some((at, Outcome::Committed(Vec::new())))
}

fn unknown(at: Time) -> Option<(Time, Outcome)> {
    Some((at, Outcome::Unknown(String::new())))
}

fn refused(at: Time) -> Option<(Time, Outcome)> {
    Some((at, Outcome::Refused(String::new())))
}

#[test]
fn staleness_runs_from_the_end_of_the_write_to_the_start_of_the_read() {
    let writer = || vec![save(SECOND, 10, 500)];
    check(&[SECOND], [writer(), vec![get(600, Some(FIRST))]], &[]);
    check(&[SECOND], [writer(), vec![read(Scope::All, 600, 9000, &[FIRST])]], &[]);
    check(&[SECOND], [writer(), vec![get(601, Some(FIRST))]], &[Stale]);
}

#[test]
fn a_sync_binds_the_later_reads_of_its_process_to_the_commits_before_it() {
    let writer = || vec![save(SECOND, 10, 20)];
    let sync = |start, end| vec![Did(Event::Synced { start, end })];
    let old = || get(40, Some(FIRST));
    check(&[SECOND], [writer(), vec![sync(21, 30), sync(15, 35), old()]], &[StaleAfterSync]);
    check(&[SECOND], [writer(), vec![sync(19, 30), sync(21, 41), old()]], &[]);
    check(&[SECOND], [writer(), vec![sync(21, 30)], vec![old()]], &[]);
}

#[test]
fn a_process_sees_its_own_finished_writes() {
    check(&[SECOND], [vec![save(SECOND, 10, 20), get(21, Some(FIRST))]], &[OwnWriteUnseen]);
    check(&[SECOND], [vec![save(SECOND, 10, 20), get(19, Some(FIRST))]], &[]);
    let removal = || write(20, REMOVAL, 10, done(20));
    check(&[REMOVED], [vec![removal(), get(21, Some(FIRST))]], &[OwnWriteUnseen]);
    check(&[REMOVED], [vec![removal(), get(21, None)]], &[]);
}

#[test]
fn only_committed_rows_may_be_read() {
    check(&[], [vec![store(SECOND, 10, refused(30)), get(20, Some(SECOND))]], &[Uncommitted]);
    check(&[], [vec![get(20, Some(Account { version: 7, ..FIRST }))]], &[Uncommitted]);
    let late = || vec![save(SECOND, 10, 900), vec![Did(Event::Committing { stamp: 20, at: 800 })]];
    let reader = |at| vec![get(at, Some(SECOND)), get(700, Some(FIRST))];
    check(&[SECOND], [late(), reader(50)], &[Uncommitted]);
    check(&[SECOND], [late(), reader(810)], &[]);
}

#[test]
fn a_row_may_be_left_out_only_if_an_allowed_state_does_not_match() {
    check(&[], [vec![get(10, None)]], &[MissingRow]);
    check(&[], [vec![read(Scope::All, 10, 20, &[])]], &[MissingRow]);
    let by =
        |branch, at| [vec![save(SECOND, 200, 210)], vec![read(Scope::Branch(branch), at, at, &[])]];
    check(&[SECOND], by(0, 199), &[MissingRow]);
    check(&[SECOND], by(0, 200), &[]);
    check(&[SECOND], by(1, 310), &[]);
    check(&[SECOND], by(1, 311), &[MissingRow]);
}

#[test]
fn an_answer_has_each_row_once_and_only_those_asked_for() {
    check(&[], [vec![read(Scope::All, 10, 20, &[FIRST, FIRST])]], &[Malformed]);
    check(&[], [vec![read(Scope::Branch(3), 10, 20, &[FIRST])]], &[Malformed]);
    check(&[], [vec![read(Scope::Keys(vec![2]), 10, 20, &[FIRST])]], &[Malformed]);
}

#[test]
fn an_unknown_outcome_binds_nobody_until_something_shows_that_it_landed() {
    let writer = || vec![store(SECOND, 10, unknown(20)), get(5000, Some(FIRST))];
    check(&[], [writer()], &[]);
    check(&[SECOND], [writer()], &[]);
    check(&[SECOND], [vec![store(SECOND, 10, None)], vec![get(5000, Some(FIRST))]], &[]);
    check(&[SECOND], [writer(), vec![get(30, Some(SECOND))]], &[Stale]);
    check(&[SECOND, THIRD], [writer(), vec![save(THIRD, 30, 40)]], &[Stale]);
    check(&[SECOND], [writer(), vec![vec![Did(Event::Settled { at: 30 })]]], &[Stale]);
}

#[test]
fn the_database_has_what_was_acknowledged_and_nothing_that_was_refused() {
    check(&[], [vec![save(SECOND, 10, 20)]], &[LostWrite]);
    check(&[SECOND], [vec![save(Account { version: 9, ..SECOND }, 10, 20)]], &[LostWrite]);
    check(&[SECOND], [vec![store(SECOND, 10, refused(20))]], &[PhantomWrite]);
    check(&[SECOND], [vec![]], &[PhantomWrite]);
}

#[test]
fn a_write_lands_once_and_whole_on_the_state_that_it_read() {
    let again = Account { previous: 20, version: 2, ..SECOND };
    check(&[SECOND, again], [vec![save(SECOND, 10, 20)]], &[AppliedTwice]);
    let blind = Account { previous: OPENING, ..THIRD };
    check(&[SECOND, blind], [vec![save(SECOND, 10, 20), save(blind, 30, 40)]], &[LostUpdate]);
    check(&[SECOND], [vec![write(20, Effect::Store(vec![1, 2]), 10, None)]], &[TornWrite]);
    check(&[SECOND], [vec![write(20, Effect::StoreExisting(vec![1, 2]), 10, None)]], &[]);
}

#[test]
fn an_insert_may_raise_its_own_version() {
    let inserted = Account { id: 2, previous: GONE, ..SECOND };
    let raised = Account { version: 9, ..inserted };
    check(&[inserted, raised], [vec![save(raised, 10, 20)]], &[]);
}

#[test]
fn a_removal_is_credited_to_one_of_those_who_tried() {
    let gone = || get(15, None);
    let early = |end| write(30, REMOVAL, 10, end);
    check(&[REMOVED], [vec![write(20, REMOVAL, 50, None), early(None), gone()]], &[]);
    check(&[REMOVED], [vec![write(20, REMOVAL, 50, done(60)), early(None), gone()]], &[MissingRow]);
    check(&[REMOVED], [vec![write(20, REMOVAL, 5, done(60)), early(done(20))]], &[LostWrite]);
    check(&[REMOVED], [vec![early(refused(20))]], &[PhantomWrite]);
}

#[test]
fn budgets_and_alarms_count() {
    let memory = |used| Did(Event::Memory { at: 1, used, limit: 20 });
    let alarm = Did(Event::Alarm { at: 2, what: "panicked".into() });
    check(&[], [vec![vec![memory(20), memory(21), alarm]]], &[OverBudget, Alarm]);
}

#[test]
fn serving_stale_rows_stretches_the_bound_and_no_other_promise() {
    let (writer, stale) = (|| vec![save(SECOND, 10, 20)], || vec![ServesStale(1000)]);
    check(&[SECOND], [writer(), vec![stale(), get(1020, Some(FIRST))]], &[]);
    check(&[SECOND], [writer(), vec![stale(), get(1021, Some(FIRST))]], &[Stale]);
    let old = || get(40, Some(FIRST));
    check(&[SECOND], [vec![stale(), save(SECOND, 10, 20), old()]], &[OwnWriteUnseen]);
    let sync = vec![Did(Event::Synced { start: 21, end: 30 })];
    check(&[SECOND], [writer(), vec![stale(), sync, old()]], &[StaleAfterSync]);
}

#[test]
fn a_statement_over_many_keys_binds_its_own_process_at_once_and_the_others_within_the_bound() {
    // A plain Diesel write and a migration are both recorded like this.
    let statement = || write(20, Effect::StoreExisting(vec![1, 2]), 10, done(20));
    check(&[SECOND], [vec![statement(), get(21, Some(FIRST))]], &[OwnWriteUnseen]);
    check(&[SECOND], [vec![statement()], vec![get(21, Some(FIRST))]], &[]);
    check(&[SECOND], [vec![statement()], vec![get(121, Some(FIRST))]], &[Stale]);
    check(&[], [vec![statement()]], &[LostWrite]);
}

#[test]
fn a_crash_excuses_neither_a_lost_commit_nor_a_row_that_it_took_back() {
    let crash = || vec![vec![Did(Event::Outage { start: 30, end: 500 })]];
    check(&[], [vec![save(SECOND, 10, 20)], crash()], &[LostWrite]);
    let in_flight = || store(SECOND, 10, unknown(40));
    check(&[], [vec![in_flight(), get(600, Some(FIRST))], crash()], &[]);
    check(&[], [vec![in_flight(), get(600, Some(SECOND))], crash()], &[Uncommitted]);
}

#[test]
fn health_is_not_current_once_an_outage_has_outlasted_the_bound() {
    let history = |start, end| {
        let healthy = Event::Healthy { start, end, caches: "objects".into() };
        [Event::Outage { start: 30, end: 500 }, healthy].map(|event| vec![vec![Did(event)]])
    };
    check(&[], history(131, 140), &[FalseHealth]);
    check(&[], history(130, 140), &[]);
    check(&[], history(131, 500), &[]);
}
