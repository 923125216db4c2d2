use std::sync::Arc;

use daytank_model::Row;
use foldhash::HashMap;

use super::Rows;
use super::guard::{Guard, Ticket};
use super::knowledge::Knowledge;
use super::sweep::Sweep;
use super::warm::Warm;
use crate::flight::Flight;

/// The rows that a load by key found.
pub(super) type Found<R> = Arc<HashMap<<R as Row>::Key, Arc<R>>>;

/// An index value, or `None` for the whole table.
pub(super) type Scope<R> = Option<<R as Row>::IndexValue>;

/// Everything about a table cache that changes, other than its rows.
pub(super) struct State<R: Row> {
    pub(super) guard: Guard<R::Key>,
    pub(super) known: Knowledge<R>,
    /// Loads that a miss can join. A change to a key takes it out, so no later caller gets the old row.
    pub(super) key_flights: HashMap<R::Key, Flight<Found<R>>>,
    pub(super) set_flights: HashMap<Scope<R>, (Ticket, Flight<Rows<R>>)>,
    /// The latest preload.
    pub(super) sweep: Option<Arc<Sweep<R>>>,
    /// The snapshot that a warm restart is reading, until the preload ends.
    pub(super) warm: Option<Warm<R>>,
    /// Counts the rows that have been evicted, so a reader can tell that its answer is still held.
    pub(super) departures: u64,
}

impl<R: Row> State<R> {
    pub(super) fn new(max_absent: usize) -> Self {
        Self {
            guard: Guard::new(),
            known: Knowledge::new(max_absent),
            key_flights: HashMap::default(),
            set_flights: HashMap::default(),
            sweep: None,
            warm: None,
            departures: 0,
        }
    }

    /// Differs after any row has changed or left.
    pub(super) fn stamp(&self) -> (Ticket, u64) {
        (self.guard.now(), self.departures)
    }
}
