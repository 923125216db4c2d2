//! What each statement has been found to read.

use std::sync::Arc;

use daytank_model::{Moment, QueryPlan};
use hashlink::LruCache;

use super::dependency::Dependency;
use super::need::Need;
use crate::support::Extras;

/// Statements with their values written in would otherwise pile up under a large budget.
const MOST_PLANS: usize = 4096;

/// The plans that were used last, by statement.
pub(super) struct Plans {
    known: LruCache<Box<str>, (Arc<Plan>, u64)>,
    weight: u64,
}

/// A statement's plan, with the table behind each of its topics.
pub(super) struct Plan {
    learnt: Arc<dyn QueryPlan>,
    tables: Vec<Arc<Dependency>>,
    ticket: u64,
    began: Moment,
}

impl Plans {
    pub(super) fn new() -> Self {
        Self { known: LruCache::new_unbounded(), weight: 0 }
    }

    pub(super) fn get(&mut self, statement: &str) -> Option<Arc<Plan>> {
        self.known.get(statement).map(|(plan, _)| plan.clone())
    }

    /// Keeps a plan, and as many others as fit in `room` with it.
    pub(super) fn insert(&mut self, statement: &str, plan: Arc<Plan>, weight: u64, room: u64) {
        self.remove(statement);
        while (self.weight + weight > room || self.known.len() >= MOST_PLANS) && self.evict() {}
        self.known.insert(statement.into(), (plan, weight));
        self.weight += weight;
    }

    pub(super) fn remove(&mut self, statement: &str) {
        self.weight -= self.known.remove(statement).map_or(0, |(_, weight)| weight);
    }

    /// Says whether there was one.
    fn evict(&mut self) -> bool {
        self.known.remove_lru().map(|(_, (_, weight))| self.weight -= weight).is_some()
    }
}

impl Extras for Plans {
    fn weight(&self) -> u64 {
        self.weight
    }

    fn shed(&mut self) -> bool {
        self.weight > 0 && self.evict()
    }
}

impl Plan {
    /// `ticket` and `began` are from before the database was asked.
    pub(super) fn new(
        learnt: Arc<dyn QueryPlan>,
        tables: Vec<Arc<Dependency>>,
        (ticket, began): (u64, Moment),
    ) -> Self {
        Self { learnt, tables, ticket, began }
    }

    pub(super) fn learnt(&self) -> &dyn QueryPlan {
        &*self.learnt
    }

    pub(super) fn tables(&self) -> &[Arc<Dependency>] {
        &self.tables
    }

    pub(super) fn began(&self) -> Moment {
        self.began
    }

    /// Whether the feed vouches that its tables are as they were.
    pub(super) fn is_unaltered(&self) -> bool {
        self.tables.iter().all(|table| table.unaltered_since(self.ticket))
    }

    pub(super) fn needs(&self, key: &str) -> Box<[Need]> {
        let filters = self.tables.iter().zip(self.learnt.filters(key));
        filters.map(|(table, filter)| Need::new(table, filter)).collect()
    }

    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + 128 + size_of_val(&*self.tables) + self.learnt.size()
    }
}
