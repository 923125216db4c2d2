//! The guard on every fill.
//!
//! A load takes a ticket before it queries. A change to a key after that voids the ticket for that
//! key, and a clear voids it for all. Changes are remembered only while an older ticket is out.

use std::collections::BTreeMap;
use std::hash::Hash;

use daytank_model::Moment;
use foldhash::HashMap;
use hashlink::LinkedHashMap;

/// Past this many changes during one load, the load is voided whole instead.
const MAX_CHANGES: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

pub(super) struct FillGuard<K> {
    now: u64,
    /// Tickets below this are void.
    floor: u64,
    /// How many of each ticket are out.
    out: BTreeMap<Ticket, usize>,
    /// When each key last changed, oldest first.
    changed: LinkedHashMap<K, u64, foldhash::fast::RandomState>,
    /// Keys of a commit whose outcome is unknown. It may yet land, so no fill of them can be trusted.
    doubted: HashMap<K, Moment>,
    /// The same for a commit that may have changed any key.
    all_doubted: Option<Moment>,
}

impl<K: Hash + Eq + Clone> FillGuard<K> {
    pub(super) fn new() -> Self {
        let (out, changed, doubted) = Default::default();
        Self { now: 0, floor: 0, out, changed, doubted, all_doubted: None }
    }

    /// The ticket that a load starting now would get. It differs after any change.
    pub(super) fn now(&self) -> Ticket {
        Ticket(self.now)
    }

    pub(super) fn issue(&mut self) -> Ticket {
        *self.out.entry(self.now()).or_default() += 1;
        self.now()
    }

    pub(super) fn give_back(&mut self, ticket: Ticket) {
        match self.out.get_mut(&ticket) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.out.remove(&ticket)),
        }
        let oldest = self.out.first_key_value().map_or(self.now, |(ticket, _)| ticket.0);
        while self.changed.front().is_some_and(|(_, &at)| at <= oldest) {
            self.changed.pop_front();
        }
        if self.changed.is_empty() && self.changed.capacity() > 64 {
            self.changed = LinkedHashMap::default();
        }
    }

    pub(super) fn note_change(&mut self, key: &K) {
        self.now += 1;
        if self.changed.len() >= MAX_CHANGES {
            self.void_all();
        } else if self.out.last_key_value().is_some_and(|(newest, _)| newest.0 >= self.floor) {
            self.changed.insert(key.clone(), self.now);
        }
    }

    pub(super) fn void_all(&mut self) {
        self.now += 1;
        self.floor = self.now;
        self.changed = LinkedHashMap::default();
    }

    pub(super) fn is_void(&self, ticket: Ticket) -> bool {
        ticket.0 < self.floor || self.all_doubted.is_some()
    }

    pub(super) fn allows(&self, ticket: Ticket, key: &K) -> bool {
        !self.is_void(ticket)
            && (self.changed.is_empty() || self.changed.get(key).is_none_or(|&at| at <= ticket.0))
            && (self.doubted.is_empty() || !self.doubted.contains_key(key))
    }

    /// The keys that a ticket which is not void has lost.
    pub(super) fn lost_by(&self, ticket: Ticket) -> Vec<K> {
        let changed = self.changed.iter().rev().take_while(|&(_, &at)| at > ticket.0);
        changed.map(|(key, _)| key).chain(self.doubted.keys()).cloned().collect()
    }

    pub(super) fn doubt(&mut self, key: K, until: Moment) {
        self.doubted.insert(key, until);
    }

    pub(super) fn doubt_all(&mut self, until: Moment) {
        self.all_doubted = Some(until);
    }

    pub(super) fn doubts_all(&self) -> bool {
        self.all_doubted.is_some()
    }

    /// Takes out the doubts that have run their time.
    pub(super) fn end_doubts(&mut self, now: Moment) -> Vec<K> {
        if self.all_doubted.take_if(|until| *until <= now).is_some() {
            self.void_all();
        }
        self.doubted.extract_if(|_, until| *until <= now).map(|(key, _)| key).collect()
    }

    pub(super) fn validate(&self) -> Result<(), &'static str> {
        let oldest = self.out.first_key_value().map_or(self.now, |(ticket, _)| ticket.0);
        let is_needed = |&at: &u64| oldest < at && at <= self.now;
        (self.changed.values().is_sorted() && self.changed.values().all(is_needed))
            .then_some(())
            .ok_or("the guard remembers changes in order, and only while an older ticket is out")
    }

    pub(super) fn has_doubts(&self) -> bool {
        !self.doubted.is_empty() || self.all_doubted.is_some()
    }
}
