//! The part of the suite that tests [`SetControl`].

use super::{LARGEST, OTHER_SET, PLAIN, SET, listing, rule};
use crate::ObjectChange::{Put, Remove, Touch};
use crate::{
    LogEntry, LogPosition, ObjectChange, ObjectMeta, ObjectStore, Result, SetControl, StoreUsage,
    Tenure, WriteGuard,
};

const TERM: u64 = LARGEST - 1;

pub(super) fn check(store: &dyn ObjectStore, control: &dyn SetControl) -> Result<()> {
    let vacate = || {
        let old = control.head(SET)?.map(|(tenure, _)| tenure);
        old.map_or(Ok(true), |old| control.swap(SET, Some(&old), None))?;
        store.clear(SET)
    };
    for check in [tenures, fences, entries, conditions, pruning, racing_writers] {
        vacate()?;
        rule(control.swap(SET, None, Some(&tenure(TERM, "a")))?, "a vacant set can be taken")?;
        check(store, control)?;
    }
    vacate()
}

fn tenures(store: &dyn ObjectStore, control: &dyn SetControl) -> Result<()> {
    let (first, noted, next) = (tenure(TERM, "a"), tenure(TERM, "b"), tenure(LARGEST, "b"));
    rule(control.head(OTHER_SET)?.is_none(), "each set has its own tenure")?;
    for (old, new) in [(None, Some(&next)), (Some(&noted), Some(&next)), (Some(&noted), None)] {
        rule(!control.swap(SET, old, new)?, "a swap needs the tenure that the set has")?;
    }
    control.write_in(SET, logged(7), &[Put("k", b"v", PLAIN)])?;
    rule(control.swap(SET, Some(&first), Some(&noted))?, "a note can be replaced")?;
    rule(!control.swap(SET, Some(&first), Some(&noted))?, "a swap happens once")?;
    let head = Some((noted.clone(), LogPosition::new(1, 7)));
    rule(control.head(SET)? == head, "a new note leaves the log alone")?;
    rule(control.swap(SET, Some(&noted), Some(&next))?, "a term can be replaced")?;
    let head = Some((next.clone(), LogPosition::default()));
    rule(control.head(SET)? == head && control.log(SET, 0)?.is_empty(), "a new term has no log")?;
    rule(store.read(SET, "k")?.is_some(), "a new term keeps the objects")?;
    store.clear(SET)?;
    rule(control.swap(SET, Some(&next), None)?, "a clear leaves the tenure alone")?;
    rule(control.head(SET)?.is_none(), "a set that was given up is vacant")
}

fn fences(store: &dyn ObjectStore, control: &dyn SetControl) -> Result<()> {
    let written = control.write_in(SET, WriteGuard::new(TERM), &[Put("k", b"v", PLAIN)])?;
    rule(written.is_some(), "a write in the present term is taken")?;
    rule(control.log(SET, 0)?.is_empty(), "a write without a stamp is not logged")?;
    let (before, next) = (listing(store, SET)?, tenure(LARGEST, "a"));
    for (old, new) in [(&tenure(TERM, "a"), Some(&next)), (&next, None)] {
        control.swap(SET, Some(old), new)?;
        for guard in [WriteGuard::new(TERM), logged(1)] {
            for change in [Put("k", b"new", PLAIN), Touch("k", meta(1)), Remove("k")] {
                let written = control.write_in(SET, guard, &[change])?;
                rule(written.is_none(), "a write of an ended term is refused")?;
            }
            rule(!control.clear_in(SET, guard)?, "a clear of an ended term is refused")?;
        }
    }
    rule(listing(store, SET)? == before, "a refused write changes nothing")
}

fn entries(store: &dyn ObjectStore, control: &dyn SetControl) -> Result<()> {
    rule(control.read_at(SET, "")? == (None, LogPosition::default()), "a log starts empty")?;
    control.write_in(SET, logged(LARGEST), &[Put("", b"one", PLAIN)])?;
    let found = (store.read(SET, "")?, LogPosition::new(1, LARGEST));
    rule(found.0.is_some() && control.read_at(SET, "")? == found, "a read gives the log's end")?;
    let written = control.write_in(SET, logged(2), &[Remove(""), Put("l", b"v", PLAIN)])?;
    let expected = (StoreUsage { objects: 1, bytes: 3 }, Some(LogPosition::new(2, 2)));
    let is_told = written.is_some_and(|written| (written.displaced, written.position) == expected);
    rule(is_told, "a write reports what it displaced, and its entry")?;
    control.write_in(SET, logged(3), &[Remove("never there")])?;
    let is_cleared = control.clear_in(SET, logged(4))? && listing(store, SET)?.is_empty();
    rule(is_cleared, "a clear in the present term empties the set")?;
    let log = [(1, LARGEST, Some("")), (2, 2, None), (3, 3, Some("never there")), (4, 4, None)]
        .map(|(at, stamp, key)| LogEntry::new(LogPosition::new(at, stamp), key.map(Into::into)));
    for from in 0..7 {
        let expected = &log[(from.clamp(1, 5) - 1) as usize..];
        rule(control.log(SET, from)? == expected, "the log has each stamped write, in order")?;
    }
    Ok(())
}

fn conditions(store: &dyn ObjectStore, control: &dyn SetControl) -> Result<()> {
    control.write_in(SET, logged(1), &[Put("k", b"v", PLAIN)])?;
    control.write_in(SET, logged(2), &[Put("l", b"v", PLAIN)])?;
    let touches = [Touch("k", meta(5)), Touch("l", meta(5))];
    rule(skipped(control, 1, &touches)? == "l", "only a key that was logged since is skipped")?;
    let metas: Vec<_> = listing(store, SET)?.iter().map(|object| object.meta).collect();
    rule(metas == [meta(5), PLAIN], "a skipped change is left out, and the others are made")?;
    rule(skipped(control, 2, &touches)?.is_empty(), "nothing is skipped if nothing was logged")?;
    rule(skipped(control, 3, &touches)? == "kl", "all is skipped from beyond the log's end")?;
    let late = WriteGuard { since: Some(0), ..logged(3) };
    let written = control.write_in(SET, late, &[Remove("k")])?;
    let is_unlogged = written.is_some_and(|written| written.position.is_none());
    rule(is_unlogged && control.log(SET, 3)?.is_empty(), "a skipped write is not logged")?;
    control.clear_in(SET, logged(3))?;
    rule(skipped(control, 2, &touches)? == "kl", "all is skipped after a clear")
}

fn pruning(_: &dyn ObjectStore, control: &dyn SetControl) -> Result<()> {
    for number in 1..=12 {
        control.write_in(SET, WriteGuard { keep: 3, ..logged(number) }, &[Remove("k")])?;
        let kept: Vec<_> = control.log(SET, 0)?.iter().map(|entry| entry.position.number).collect();
        let length = kept.len() as u64;
        rule((number.min(3)..=6).contains(&length), "the log keeps what it is asked to")?;
        rule(
            kept.into_iter().eq(number + 1 - length..=number),
            "the log keeps its latest entries",
        )?;
    }
    rule(skipped(control, 1, &[Remove("l")])? == "l", "all is skipped from a pruned place")
}

fn racing_writers(_: &dyn ObjectStore, control: &dyn SetControl) -> Result<()> {
    let write = |stamp| control.write_in(SET, logged(stamp), &[Put("k", b"", meta(stamp))]);
    std::thread::scope(|scope| {
        let writers = [100, 200, 300].map(|first| {
            scope.spawn(move || (first..first + 15).try_for_each(|stamp| write(stamp).map(drop)))
        });
        let (mut seen, mut is_last_round) = (0, false);
        while !is_last_round {
            is_last_round = writers.iter().all(|writer| writer.is_finished());
            for entry in control.log(SET, seen + 1)? {
                seen += 1;
                rule(entry.position.number == seen, "entries become visible in their order")?;
            }
            let (object, end) = control.read_at(SET, "k")?;
            let stamp = object.map_or(0, |object| object.meta.accesses);
            rule(stamp == end.stamp, "a write and its entry become visible together")?;
            std::thread::yield_now();
        }
        for writer in writers {
            writer.join().unwrap_or_else(|_| rule(false, "a write does not panic"))?;
        }
        rule(seen == 45, "each of several writers' entries is logged")
    })
}

/// The keys that a write skips, run together.
fn skipped(control: &dyn SetControl, since: u64, changes: &[ObjectChange<'_>]) -> Result<String> {
    let guard = WriteGuard { since: Some(since), ..WriteGuard::new(TERM) };
    let written = control.write_in(SET, guard, changes)?;
    Ok(written.map_or("refused".into(), |written| written.skipped.concat()))
}

fn tenure(term: u64, note: &str) -> Tenure {
    Tenure::new(term, note.to_owned())
}

fn logged(stamp: u64) -> WriteGuard {
    WriteGuard { stamp: Some(stamp), ..WriteGuard::new(TERM) }
}

fn meta(accesses: u64) -> ObjectMeta {
    ObjectMeta::new(accesses, 0, None)
}
