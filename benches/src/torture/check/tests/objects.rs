//! Histories of one key of a set, whose objects are the stamps 1 and 2.

use super::*;
use crate::torture::history::Set::{self, Owned, Shared};
use crate::torture::history::{Lookup, ObjectEvent};

/// With no stamp it is a removal, and with no end it failed.
fn put(set: Set, stamp: Option<i64>, start: Time, end: Option<Time>) -> Vec<Entry> {
    let began = ObjectEvent::Began { set, key: 0, stamp, at: start };
    let done = end.map(|at| ObjectEvent::Done { set, at });
    [began].into_iter().chain(done).map(|event| Did(Event::Object(event))).collect()
}

fn found(set: Set, at: Time, stamp: Option<i64>) -> Vec<Entry> {
    vec![Saw(Sight::Object(Lookup { set, key: 0, start: at, end: at + 1, stamp }))]
}

fn flush(at: Time, has_succeeded: bool) -> Vec<Entry> {
    vec![Did(Event::Object(ObjectEvent::Flushed { at, has_succeeded }))]
}

/// Puts 1, and then writes this from 30 to 40.
fn writer(set: Set, stamp: Option<i64>) -> Vec<Vec<Entry>> {
    vec![put(set, Some(1), 10, Some(20)), put(set, stamp, 30, Some(40))]
}

#[test]
fn a_shared_object_is_replaced_within_the_bound_and_at_once_for_its_writer_or_after_a_sync() {
    for second in [Some(2), None] {
        let (writer, old) = (|| writer(Shared, second), |at| found(Shared, at, Some(1)));
        check(&[], [writer(), vec![old(140), found(Shared, 141, second)]], &[]);
        check(&[], [writer(), vec![old(141)]], &[StaleObject]);
        check(&[], [writer().into_iter().chain([old(41)]).collect()], &[StaleObject]);
        let sync = vec![Did(Event::Object(ObjectEvent::Synced { start: 41, end: 50 }))];
        check(&[], [writer(), vec![sync, old(50), old(51)]], &[StaleObject]);
    }
}

#[test]
fn an_object_was_put_before_it_is_found_and_a_shared_one_stays() {
    let history = |at, stamp| [writer(Shared, Some(2)), vec![found(Shared, at, stamp)]];
    check(&[], history(25, Some(2)), &[Uncommitted]);
    check(&[], history(50, Some(3)), &[Uncommitted]);
    check(&[], history(120, None), &[]);
    check(&[], history(121, None), &[MissingObject]);
}

#[test]
fn a_write_that_failed_or_overlapped_may_have_come_last() {
    let history = |end| {
        let (first, second) = (put(Shared, Some(1), 10, end), put(Shared, Some(2), 30, Some(40)));
        [vec![first, second], vec![found(Shared, 900, Some(1))]]
    };
    check(&[], history(None), &[]);
    check(&[], history(Some(30)), &[]);
    check(&[], history(Some(29)), &[StaleObject]);
}

#[test]
fn a_replaced_object_never_comes_back_to_any_owner() {
    check(&[], [writer(Owned, Some(2)), vec![found(Owned, 41, Some(1))]], &[StaleObject]);
    check(&[], [writer(Owned, None), vec![found(Owned, 41, Some(1))]], &[StaleObject]);
}

#[test]
fn an_owner_may_lose_only_what_its_next_flush_did_not_save() {
    let history = |flushes: Vec<Vec<Entry>>| {
        [writer(Owned, Some(2)).into_iter().chain(flushes).collect(), vec![found(Owned, 90, None)]]
    };
    check(&[], history(vec![]), &[]);
    check(&[], history(vec![flush(50, false), flush(60, true)]), &[]);
    check(&[], history(vec![flush(50, true), flush(60, false)]), &[MissingObject]);
}
