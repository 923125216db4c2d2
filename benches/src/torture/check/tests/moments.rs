//! Key 2 starts in branch 0 as well. No read here is late enough to break a promise about one row.

use super::*;
use crate::torture::history::Promise::{LatestMoment, NoEarlier, OneMoment, RowByRow};

const OTHER: Account = Account { id: 2, ..FIRST };
/// Key 2 after the write that also made [`SECOND`].
const PAIRED: Account = Account { id: 2, ..SECOND };
/// Key 2 after a write of its own.
const LATER: Account = Account { stamp: 40, previous: OPENING, version: 1, ..OTHER };

fn seen(origin: Origin, promise: Promise, scope: Scope, at: Time, rows: &[Account]) -> Vec<Entry> {
    let (call, rows) = (Call::GetAll, rows.into());
    vec![Saw(Sight::Rows(Read { call, scope, origin, promise, start: at, end: at + 5, rows }))]
}

fn all(at: Time, rows: &[Account]) -> Vec<Entry> {
    seen(Origin::Accounts, LatestMoment, Scope::All, at, rows)
}

fn one(origin: Origin, at: Time, row: Account) -> Vec<Entry> {
    seen(origin, NoEarlier, Scope::Keys(vec![row.id]), at, &[row])
}

fn view(at: Time, rows: &[Account], replicas: &[Account]) -> Vec<Entry> {
    seen(Origin::View { replicas: replicas.into() }, LatestMoment, Scope::All, at, rows)
}

fn step(at: Time, rows: &[Account]) -> Vec<Entry> {
    seen(Origin::Step { replicas: rows.into() }, LatestMoment, Scope::All, at, rows)
}

/// One process reads, while another moves both keys to branch 1 in one write.
#[track_caller]
fn check_transfer(reads: Vec<Vec<Entry>>, expected: &[Kind]) {
    let transfer = write(20, Effect::Store(vec![1, 2]), 10, done(20));
    check(&[OTHER, SECOND, PAIRED], [vec![transfer], reads], expected);
}

#[test]
fn a_read_of_a_whole_table_shows_all_of_a_write_or_none() {
    check_transfer(vec![all(30, &[FIRST, OTHER]), all(40, &[SECOND, PAIRED])], &[]);
    check_transfer(vec![all(30, &[SECOND, OTHER])], &[TornRead]);
    check_transfer(vec![all(30, &[FIRST, PAIRED])], &[TornRead]);
    check_transfer(vec![seen(Origin::Accounts, RowByRow, Scope::All, 30, &[SECOND, OTHER])], &[]);
}

#[test]
fn a_cached_query_is_torn_by_a_row_that_it_leaves_out() {
    let query =
        |branch, rows| vec![seen(Origin::Accounts, OneMoment, Scope::Branch(branch), 30, rows)];
    check_transfer(query(1, &[]), &[]);
    check_transfer(query(1, &[SECOND, PAIRED]), &[]);
    check_transfer(query(1, &[SECOND]), &[TornRead]);
    check_transfer(query(0, &[OTHER]), &[TornRead]);
}

#[test]
fn a_range_has_the_rows_of_its_branches() {
    let range =
        |end, rows| vec![seen(Origin::Accounts, LatestMoment, Scope::Branches(0, end), 30, rows)];
    check_transfer(range(1, &[]), &[]);
    check_transfer(range(2, &[]), &[MissingRow]);
    check_transfer(range(1, &[SECOND, PAIRED]), &[Malformed]);
}

#[test]
fn a_view_shows_both_tables_at_one_moment() {
    check_transfer(vec![view(30, &[SECOND, PAIRED], &[SECOND, PAIRED])], &[]);
    check_transfer(vec![view(30, &[SECOND, PAIRED], &[FIRST, OTHER])], &[TornTables]);
}

#[test]
fn a_write_is_not_shown_without_those_that_finished_before_it_began() {
    let history =
        |start, rows| [vec![save(SECOND, 10, 20), save(LATER, start, 30)], vec![all(40, rows)]];
    let trail = [OTHER, SECOND, LATER];
    check(&trail, history(21, &[FIRST, LATER]), &[TornRead]);
    check(&trail, history(21, &[SECOND, OTHER]), &[]);
    check(&trail, history(19, &[FIRST, LATER]), &[]);
}

#[test]
fn a_removed_row_is_not_shown_beside_a_later_write_nor_missed_beside_an_earlier_one() {
    let history = |removal: Time, saving: Time, rows| {
        let removal = write(20, REMOVAL, removal, done(removal + 5));
        [vec![removal, save(LATER, saving, saving + 5)], vec![all(40, rows)]]
    };
    let trail = [OTHER, REMOVED, LATER];
    check(&trail, history(10, 20, &[FIRST, LATER]), &[TornRead]);
    check(&trail, history(10, 20, &[OTHER]), &[]);
    check(&trail, history(20, 10, &[OTHER]), &[TornRead]);
}

#[test]
fn no_read_goes_back_on_a_finished_read_of_many_rows_in_its_process() {
    let new = || all(30, &[SECOND, PAIRED]);
    check_transfer(vec![new(), all(36, &[FIRST, OTHER])], &[WentBack]);
    check_transfer(vec![new(), one(Origin::Accounts, 36, OTHER)], &[WentBack]);
    check_transfer(vec![new(), all(35, &[FIRST, OTHER])], &[]);
    check_transfer(vec![one(Origin::Accounts, 30, SECOND), all(40, &[FIRST, OTHER])], &[]);
    let query = seen(Origin::Accounts, OneMoment, Scope::Branch(0), 40, &[FIRST, OTHER]);
    check_transfer(vec![new(), query], &[]);
    check(
        &[SECOND],
        [vec![save(SECOND, 10, 20), all(30, &[SECOND])], vec![all(40, &[FIRST])]],
        &[],
    );
}

#[test]
fn a_read_of_some_rows_binds_the_others_that_were_written_with_them() {
    let some = seen(Origin::Accounts, LatestMoment, Scope::Keys(vec![1]), 30, &[SECOND]);
    check_transfer(vec![some, one(Origin::Accounts, 40, OTHER)], &[WentBack]);
}

#[test]
fn a_view_binds_both_tables_and_a_table_only_itself() {
    let (new, old) = ([SECOND, PAIRED], || one(Origin::Replicas, 40, FIRST));
    check_transfer(vec![view(30, &new, &new), old()], &[WentBack]);
    check_transfer(vec![all(30, &new), old()], &[]);
    check_transfer(vec![all(30, &new), view(40, &[FIRST, OTHER], &[FIRST, OTHER])], &[WentBack]);
}

#[test]
fn steps_may_be_late_and_come_in_order() {
    let (old, new) = ([FIRST, OTHER], [SECOND, PAIRED]);
    check_transfer(vec![all(30, &new), step(5000, &old), step(6000, &new)], &[]);
    check_transfer(vec![step(30, &new), step(40, &old)], &[WentBack]);
    check_transfer(vec![step(30, &new), all(40, &old)], &[WentBack]);
}
