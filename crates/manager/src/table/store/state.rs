//! What is under the row store's lock, and each change that keeps its parts in step.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use daytank_model::{Clock, Moment, Outline, Row};
use foldhash::HashSet;

use super::guard::{FillGuard, Ticket};
use super::held::{Admit, Batch, HeldRows};
use super::knowledge::{Knowledge, Pass};
use super::plan::{Stamp, keeps_answer};
use crate::support::{Flight, Leader, SingleFlight};
use crate::table::rows::{Keyed, Rows, Scope, find};

/// When more keys than this change between two polls, the table is forgotten and loaded afresh.
pub(crate) const MAX_CHANGED_KEYS: usize = 100_000;

/// Rows with their keys, in any order.
pub(super) type Pairs<R> = Vec<(<R as Row>::Key, Arc<R>)>;

/// The rows that a load by key found.
pub(super) type Found<R> = Arc<Keyed<R>>;

pub(super) type KeyLeader<R> = Leader<<R as Row>::Key, Found<R>>;

/// Keys, each with the load that will bring its row.
pub(super) type Joined<R> = Vec<(<R as Row>::Key, Flight<Found<R>>)>;

/// The keys that a transaction wrote, with their rows as last read back.
pub(crate) type Written<R> = BTreeMap<<R as Row>::Key, Option<Arc<R>>>;

pub(super) struct State<R: Row> {
    guard: FillGuard<R::Key>,
    known: Knowledge<R>,
    /// Loads that a miss can join. A change to a key takes it out, so no later caller gets the old row.
    key_loads: SingleFlight<R::Key, Found<R>>,
    /// During a warm restart, the keys that the snapshot cannot answer for.
    since_snapshot: Option<HashSet<R::Key>>,
    /// Counts the rows that have been evicted, so a reader can tell that its answer is still held.
    evictions: u64,
    /// Rows to drop once the lock is released.
    garbage: Vec<Arc<R>>,
}

impl<R: Row> State<R> {
    pub(super) fn new(max_absent: usize) -> Self {
        Self {
            guard: FillGuard::new(),
            known: Knowledge::new(max_absent),
            key_loads: SingleFlight::new(),
            since_snapshot: None,
            evictions: 0,
            garbage: Vec::new(),
        }
    }

    pub(super) fn guard(&self) -> &FillGuard<R::Key> {
        &self.guard
    }

    pub(super) fn guard_mut(&mut self) -> &mut FillGuard<R::Key> {
        &mut self.guard
    }

    pub(super) fn known(&self) -> &Knowledge<R> {
        &self.known
    }

    pub(super) fn known_mut(&mut self) -> &mut Knowledge<R> {
        &mut self.known
    }

    pub(super) fn stamp(&self) -> Stamp {
        (self.guard.now(), self.evictions)
    }

    /// Sorts keys into those that are held, those that others are loading, and those that the caller
    /// must load. The rest are known to have no row.
    pub(super) fn sort_misses(
        &self,
        rows: &HeldRows<R>,
        keys: &[R::Key],
    ) -> (Pairs<R>, Joined<R>, KeyLeader<R>) {
        let (mut held, mut joined) = (Vec::new(), Vec::new());
        let (mut leader, now) = (self.key_loads.leader(()), rows.now());
        for key in keys {
            if let Some(row) = rows.peek(key) {
                held.push((key.clone(), row));
            } else if !self.known.is_absent(key, now) {
                joined.extend(leader.lead(key).err().map(|other| (key.clone(), other)));
            }
        }
        (held, joined, leader)
    }

    /// The keys that may exist and are not held, if the table is complete and they are few.
    pub(super) fn unheld_keys(&self, rows: &HeldRows<R>) -> Option<Vec<R::Key>> {
        let (dirty, unloaded) = (self.known.dirty(), self.known.unloaded());
        let few =
            dirty.len() + unloaded.len() <= MAX_CHANGED_KEYS && unloaded.len() <= rows.len() / 100;
        (few && self.known.is_complete(rows.now()))
            .then(|| dirty.iter().chain(unloaded).cloned().collect())
    }

    pub(super) fn since_snapshot(&self) -> Option<&HashSet<R::Key>> {
        self.since_snapshot.as_ref()
    }

    /// Begins or ends a warm restart, and says whether one was under way.
    pub(super) fn set_since_snapshot(&mut self, keys: Option<HashSet<R::Key>>) -> bool {
        std::mem::replace(&mut self.since_snapshot, keys).is_some()
    }

    pub(super) fn take_garbage(&mut self) -> Vec<Arc<R>> {
        std::mem::take(&mut self.garbage)
    }

    /// Tells the budget what the table holds now.
    pub(super) fn report_use(&self, rows: &HeldRows<R>) {
        if let Some(account) = rows.account() {
            let (absences, rest) = self.known.costs(account.budget().unit(), rows.len());
            account.set_used(rows.weight() + absences + rest);
        }
    }

    /// Takes in the rows at these positions of a batch, and says whether there was room for all.
    ///
    /// A row that is held already stays, and replaces its copy in the batch, so that callers get one
    /// `Arc` for it. A row that the guard refuses is left for the caller alone.
    pub(super) fn fill(
        &mut self,
        rows: &HeldRows<R>,
        ticket: Ticket,
        batch: &mut Batch<R>,
        positions: Range<usize>,
    ) -> bool {
        let mut room = match (rows.account(), batch.admit) {
            (Some(account), Admit::IfRoom) => account.room(),
            _ => u64::MAX,
        };
        let (mut admitted, mut all_fit) = (Vec::with_capacity(positions.len()), true);
        for (at, held) in positions.clone().zip(rows.peek_batch(batch, positions)) {
            let (key, row) = &mut batch.rows[at];
            if !self.guard.allows(ticket, key) {
                self.suspect(rows, key);
            } else if let Some(held) = held {
                if held.index_values().eq(row.index_values()) {
                    // Unless this is a bulk read, it counts as a use of the row.
                    self.garbage
                        .extend((batch.admit == Admit::Evicting).then(|| rows.get(key)).flatten());
                    self.garbage.push(std::mem::replace(row, held));
                } else {
                    // Somebody else changed it, and either copy may be the older.
                    self.invalidate(rows, key);
                }
            } else {
                let weight = batch.weights.get(at).copied().unwrap_or(0);
                let left = room.checked_sub(weight.saturating_add(rows.listing_cost(key)));
                self.known.learn(key, row.index_values(), left.is_some());
                admitted.extend(left.map(|_| at));
                (room, all_fit) = (left.unwrap_or(room), all_fit && left.is_some());
            }
        }
        self.garbage.extend(rows.insert(batch, &admitted));
        self.report_use(rows);
        all_fit
    }

    /// Takes in what a load of these keys found, and that the others have no row.
    pub(super) fn fill_keys(
        &mut self,
        rows: &HeldRows<R>,
        ticket: Ticket,
        keys: &[R::Key],
        batch: &mut Batch<R>,
    ) {
        let (now, until) = (rows.now(), rows.deadline());
        for key in keys.iter().filter(|key| find(&batch.rows, key).is_none()) {
            if self.guard.allows(ticket, key) && rows.peek(key).is_none() {
                self.known.learn_absent(key.clone(), now, until);
            }
        }
        self.fill(rows, ticket, batch, 0..batch.rows.len());
    }

    /// Keeps a step of the follower, whose moment may be the earlier, from undoing a read of these
    /// keys: one to come loses its ticket, and one that came first loses its rows.
    pub(super) fn fence_steps(&mut self, rows: &HeldRows<R>, ticket: Ticket, keys: &[R::Key]) {
        // A table with many rows yet to load takes no steps.
        if self.known.is_complete(rows.now()) && self.known.unloaded().len() <= rows.len() / 100 {
            for key in keys {
                match self.guard.allows(ticket, key) {
                    true => self.guard.note_change(key),
                    false => self.invalidate(rows, key),
                }
            }
        }
    }

    /// Takes in keys and index values, and says whether they leave room for rows.
    pub(super) fn fill_outlines(
        &mut self,
        rows: &HeldRows<R>,
        ticket: Ticket,
        outlines: &mut [Outline<R>],
    ) -> bool {
        for (key, values) in outlines {
            match rows.peek(key) {
                Some(held) if held.index_values().eq(values.iter().cloned()) => {}
                Some(_) => self.invalidate(rows, key),
                None if self.guard.allows(ticket, key) => {
                    self.known.learn(key, std::mem::take(values), false);
                }
                None => self.suspect(rows, key),
            }
        }
        self.report_use(rows);
        let account = rows.account();
        account
            .is_none_or(|own| own.used().saturating_sub(rows.weight()) <= own.budget().limit() / 2)
    }

    /// Replaces the rows of a commit. Of two writers who finish out of order, the second to finish
    /// finds its ticket void, and leaves the row unloaded instead of putting in an older one.
    pub(super) fn fill_written(
        &mut self,
        rows: &HeldRows<R>,
        ticket: Ticket,
        (written, outdated): (&Written<R>, &BTreeSet<R::Key>),
        batch: &mut Batch<R>,
    ) {
        let trusted: Vec<_> = written.keys().map(|key| self.guard.allows(ticket, key)).collect();
        written.keys().chain(outdated).for_each(|key| self.invalidate(rows, key));
        let (ticket, mut at) = (self.guard.now(), 0);
        for ((key, row), trusted) in written.iter().zip(trusted) {
            match (row, trusted) {
                (Some(_), true) => drop(self.fill(rows, ticket, batch, at..at + 1)),
                (None, true) => self.known.learn_absent(key.clone(), rows.now(), rows.deadline()),
                (_, false) => {}
            }
            at += usize::from(row.is_some());
        }
    }

    /// Records that a list is complete, but for the keys that changed since they were read. A list
    /// that would take much of the budget is not worth the rows that it would displace.
    pub(super) fn complete_list(
        &mut self,
        rows: &HeldRows<R>,
        (ticket, until): (Ticket, Moment),
        (value, keys): (&R::IndexValue, Vec<R::Key>),
        from_snapshot: bool,
    ) {
        let fits = rows.account().is_none_or(|account| {
            let cost = account.cost(16 * size_of::<R::Key>()).saturating_mul(keys.len() as u64 / 8);
            cost <= account.budget().limit() / 4
        });
        if fits && !self.guard.is_void(ticket) && (!from_snapshot || self.since_snapshot.is_some())
        {
            self.known.complete_list(value.clone(), keys, until);
            self.suspect_changes(rows, ticket, from_snapshot);
        }
    }

    /// Keeps an answer for the next caller, if it still is the whole truth.
    pub(super) fn keep_answer(
        &mut self,
        rows: &HeldRows<R>,
        scope: &Scope<R>,
        answer: &Rows<R>,
        stamp: Stamp,
    ) {
        if self.stamp() == stamp && self.known.dirty().is_empty() {
            self.known.keep_answer(rows, scope, answer, keeps_answer(rows, scope));
        }
    }

    /// Starts to track the whole table, beginning with what is held or in doubt already.
    pub(super) fn begin_pass(&mut self, rows: &HeldRows<R>) -> Pass {
        let pass = self.known.begin_pass(rows.deadline());
        rows.for_each(|key, row| self.known.learn(key, row.index_values(), true));
        self.suspect_changes(rows, self.guard.now(), true);
        pass
    }

    /// Forgets a key, and voids the loads of it that are under way.
    pub(super) fn invalidate(&mut self, rows: &HeldRows<R>, key: &R::Key) {
        self.guard.note_change(key);
        self.key_loads.forget(key);
        if let Some(changed) = &mut self.since_snapshot {
            changed.insert(key.clone());
        }
        self.since_snapshot.take_if(|changed| changed.len() > 3 * MAX_CHANGED_KEYS);
        let old = rows.remove(key);
        self.known.unlearn(key, old.as_deref(), rows.len());
        self.garbage.extend(old);
    }

    /// Lets keys be cached again once their commit has had time to land.
    pub(super) fn end_doubts(&mut self, rows: &HeldRows<R>, clock: &Clock) {
        if !self.guard.has_doubts() {
            return;
        }
        let doubted_all = self.guard.doubts_all();
        self.guard.end_doubts(clock.now()).iter().for_each(|key| self.invalidate(rows, key));
        if doubted_all && !self.guard.doubts_all() {
            self.known.drop_completeness();
        }
        self.report_use(rows);
    }

    pub(super) fn clear(&mut self, rows: &HeldRows<R>) {
        self.guard.void_all();
        self.key_loads.forget_all();
        self.since_snapshot = None;
        self.known.clear();
        self.garbage = rows.clear();
    }

    pub(super) fn take_expired(&mut self, rows: &HeldRows<R>) -> Vec<Arc<R>> {
        rows.take_expired().into_iter().map(|entry| self.unload(entry)).collect()
    }

    /// Evicts the rows that a user's tier has given up.
    pub(super) fn take_given_up(&mut self, rows: &HeldRows<R>) -> Vec<Arc<R>> {
        let given_up = std::iter::from_fn(|| rows.must_evict().then(|| rows.evict())?);
        given_up.map(|entry| self.unload(entry)).collect()
    }

    /// Evicts down to the limit, if no other cache holds any of the budget.
    pub(super) fn make_room(&mut self, rows: &HeldRows<R>) -> Vec<Arc<R>> {
        let is_alone = rows.account().is_some_and(|own| own.used() == own.budget().used());
        if is_alone { self.shed(rows, u64::MAX).0 } else { Vec::new() }
    }

    /// Frees about `amount`, and gives the evicted rows and whether anything was freed. Absences may
    /// take an eighth of the budget, and other knowledge as much as the rows do.
    pub(super) fn shed(&mut self, rows: &HeldRows<R>, amount: u64) -> (Vec<Arc<R>>, bool) {
        let Some(account) = rows.account() else { return (Vec::new(), false) };
        let (budget, before, mut evicted) = (account.budget(), account.used(), Vec::new());
        while account.used() > before.saturating_sub(amount) && rows.is_over_budget() {
            let (absences, rest) = self.known.costs(budget.unit(), rows.len());
            if absences > (budget.limit() / 8).min(rows.weight()) {
                self.known.shed_absence();
            } else if rest > rows.weight() {
                self.known.shed_completeness();
            } else if let Some(entry) = rows.evict() {
                evicted.push(self.unload(entry));
            } else {
                break;
            }
            self.report_use(rows);
        }
        (evicted, account.used() < before)
    }

    /// Names the first invariant that does not hold.
    pub(super) fn validate(&self, rows: &HeldRows<R>) -> Result<(), &'static str> {
        self.guard.validate()?;
        self.known.validate(rows)?;
        let is_reported = rows.account().is_none_or(|account| {
            let (absences, rest) = self.known.costs(account.budget().unit(), rows.len());
            account.used() == rows.weight() + absences + rest
        });
        is_reported.then_some(()).ok_or("the budget knows what the table holds")
    }

    fn unload(&mut self, (key, row): (R::Key, Arc<R>)) -> Arc<R> {
        self.evictions += 1;
        self.known.unload(key, &row);
        row
    }

    fn suspect_changes(&mut self, rows: &HeldRows<R>, ticket: Ticket, since_snapshot: bool) {
        let mut keys = self.guard.lost_by(ticket);
        keys.extend(self.since_snapshot.iter().filter(|_| since_snapshot).flatten().cloned());
        keys.iter().for_each(|key| self.suspect(rows, key));
    }

    /// Keeps lists and the table complete with regard to a key that a load could not vouch for.
    fn suspect(&mut self, rows: &HeldRows<R>, key: &R::Key) {
        match rows.peek(key) {
            Some(row) => self.known.learn(key, row.index_values(), true),
            None if self.known.has_absence(key, rows.now()) => {}
            None => self.known.unlearn(key, None, rows.len()),
        }
    }
}
