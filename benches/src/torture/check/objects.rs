//! Holds each lookup of an object to the writes whose value it was allowed to give.
//!
//! No trail orders these writes. One has surely replaced another if it began after the other was
//! acknowledged. A write that failed, or whose process was killed, may land at any later time.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use super::syncs::Syncs;
use super::{Epoch, Kind, Violation};
use crate::torture::history::{Event, Lookup, ObjectEvent, Set, Time};
use crate::torture::log::Log;

pub(super) struct Objects<'h> {
    by_key: BTreeMap<(Set, i64), Vec<Write<'h>>>,
    epoch: Epoch,
}

struct Write<'h> {
    log: &'h Log,
    /// `None` for a removal.
    stamp: Option<i64>,
    start: Time,
    acknowledged: Time,
    /// From when the store surely has it. An owner may keep it in memory alone until it flushes.
    saved: Time,
}

impl<'h> Objects<'h> {
    pub(super) fn new(logs: &'h [Log], epoch: Epoch) -> Self {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for log in logs {
            // One thread of a process works on each set, so going backward, the last end and flush
            // that were met are the first after the write.
            let (mut ends, mut flushed) = (BTreeMap::new(), Time::MAX);
            for event in log.events.iter().rev() {
                let Event::Object(event) = event else { continue };
                match *event {
                    ObjectEvent::Flushed { at, has_succeeded } => {
                        flushed = if has_succeeded { at } else { Time::MAX };
                    }
                    ObjectEvent::Done { set, at } => drop(ends.insert(set, at)),
                    ObjectEvent::Began { set, key, stamp, at: start } => {
                        let acknowledged = ends.remove(&set).unwrap_or(Time::MAX);
                        let saved = if set == Set::Owned { flushed.max(acknowledged) } else { 0 };
                        let write = Write { log, stamp, start, acknowledged, saved };
                        by_key.entry((set, key)).or_default().push(write);
                    }
                    ObjectEvent::Synced { .. } => {}
                }
            }
        }
        Self { by_key, epoch }
    }

    pub(super) fn check(&self, log: &Log, syncs: &Syncs, lookup: &Lookup) -> Option<Violation> {
        let &Lookup { set, key, start, end, stamp } = lookup;
        let writes = self.by_key.get(&(set, key)).map_or(&[][..], Vec::as_slice);
        let overdue = start.saturating_sub(log.max_staleness.as_nanos() as Time);
        let due = overdue.max(syncs.latest_before(start));
        let is_binding = |write: &&Write<'_>| {
            let is_at_once = set == Set::Owned || std::ptr::eq(write.log, log);
            write.acknowledged < if is_at_once { start } else { due }
        };
        let binding = writes.iter().filter(is_binding).max_by_key(|write| write.start);
        let is_allowed = |write: &Write<'_>| {
            write.start <= end && binding.is_none_or(|it| it.start <= write.acknowledged)
        };
        let given = writes.iter().find(|write| stamp.is_some() && write.stamp == stamp);
        let kind = match (stamp, given) {
            (None, _) => {
                let leaves_none = |write: &Write<'_>| write.stamp.is_none() || write.saved >= start;
                if binding.is_none() || writes.iter().any(|it| leaves_none(it) && is_allowed(it)) {
                    return None;
                }
                Kind::MissingObject
            }
            (_, Some(write)) if is_allowed(write) => return None,
            (_, Some(write)) if write.start <= end => Kind::StaleObject,
            _ => Kind::Uncommitted,
        };
        let [from, to] = [start, end].map(|time| self.epoch.show(time));
        let mut story = format!("{} got {stamp:?} for {set:?} key {key}, {from}..{to}\n", log.plan);
        for Write { log, stamp, start, acknowledged, .. } in given.into_iter().chain(binding) {
            let [from, to] = [start, acknowledged].map(|time| self.epoch.show(*time));
            let _ = writeln!(story, "  {} wrote {stamp:?}, {from}..{to}", log.plan);
        }
        Some(Violation { kind, at: start, story })
    }
}
