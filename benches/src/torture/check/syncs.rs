//! The `sync` calls of one process that succeeded.

use crate::torture::history::{Event, ObjectEvent, Time};
use crate::torture::log::Log;

/// Each end, in order, with the latest start of those that had ended by then.
pub(super) struct Syncs(Vec<(Time, Time)>);

impl Syncs {
    pub(super) fn of_tables(log: &Log) -> Self {
        Self::new(log, |event| match *event {
            Event::Synced { start, end } => Some((end, start)),
            _ => None,
        })
    }

    pub(super) fn of_objects(log: &Log) -> Self {
        Self::new(log, |event| match *event {
            Event::Object(ObjectEvent::Synced { start, end }) => Some((end, start)),
            _ => None,
        })
    }

    /// The latest start of a `sync` that had finished before this time, or zero.
    pub(super) fn latest_before(&self, time: Time) -> Time {
        self.0[..self.0.partition_point(|&(end, _)| end < time)].last().map_or(0, |sync| sync.1)
    }

    fn new(log: &Log, pick: fn(&Event) -> Option<(Time, Time)>) -> Self {
        let mut syncs: Vec<_> = log.events.iter().filter_map(pick).collect();
        syncs.sort_unstable();
        for at in 1..syncs.len() {
            syncs[at].1 = syncs[at].1.max(syncs[at - 1].1);
        }
        Self(syncs)
    }
}
