//! The figures that the JSON and Prometheus printers share, so that their names agree.

use std::time::Duration;

use daytank_model::{ObjectStats, StatementStats, TableStats};
use serde_json::Number;

pub(crate) struct Figure<S> {
    pub(crate) name: &'static str,
    pub(crate) is_counter: bool,
    pub(crate) help: &'static str,
    /// `None` where the figure does not apply.
    pub(crate) read: Read<S>,
}

type Read<S> = fn(&S) -> Option<Number>;

pub(crate) const TABLE: &[Figure<TableStats>] = &[
    counter("hits", "Reads answered from memory.", |s| whole(s.hits)),
    counter("misses", "Reads that needed the source.", |s| whole(s.misses)),
    gauge("rows_held", "Rows in memory.", |s| whole(s.rows_held)),
    counter("rows_loaded", "Rows read from the database.", |s| whole(s.rows_loaded)),
    counter("rows_restored", "Rows read from a snapshot.", |s| whole(s.rows_restored)),
    counter("evictions", "Rows given up for the budget or expired.", |s| whole(s.evictions)),
    counter("conflicts", "Writes that met a newer version.", |s| whole(s.conflicts)),
    gauge("budget_used", "Bytes or entries of the budget in use.", |s| whole(s.budget_used?)),
    gauge("lag_seconds", "Time since memory was confirmed current.", |s| seconds(s.lag?)),
];

pub(crate) const STATEMENT: &[Figure<StatementStats>] = &[
    counter("runs", "Statements run.", |s| whole(s.count)),
    counter("seconds", "Time spent in statements.", |s| seconds(s.total)),
    gauge("slowest_seconds", "Time of the slowest statement.", |s| seconds(s.slowest)),
];

pub(crate) const OBJECTS: &[Figure<ObjectStats>] = &[
    gauge("in_memory", "Objects in memory.", |s| whole(s.in_memory)),
    gauge("in_store", "Objects in the store and not in memory.", |s| whole(s.in_store)),
    counter("memory_hits", "Reads answered from memory.", |s| whole(s.memory_hits)),
    counter("store_hits", "Reads answered from the store.", |s| whole(s.store_hits)),
    counter("misses", "Reads that found nothing.", |s| whole(s.misses)),
    counter("spills", "Objects moved out of memory.", |s| whole(s.spills)),
    counter("evictions", "Objects expired or dropped from the store.", |s| whole(s.evictions)),
    gauge("budget_used", "Bytes or entries of the budget in use.", |s| whole(s.budget_used)),
    gauge("store_bytes", "Bytes of value in the store.", |s| whole(s.store_bytes)),
];

const fn counter<S>(name: &'static str, help: &'static str, read: Read<S>) -> Figure<S> {
    Figure { name, is_counter: true, help, read }
}

const fn gauge<S>(name: &'static str, help: &'static str, read: Read<S>) -> Figure<S> {
    Figure { name, is_counter: false, help, read }
}

fn whole(number: u64) -> Option<Number> {
    Some(number.into())
}

fn seconds(span: Duration) -> Option<Number> {
    Number::from_f64(span.as_secs_f64())
}
