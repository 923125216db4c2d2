use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use daytank_memory_cache::{Account, Shed};
use daytank_model::{Clock, Moment, Outline, RemovalCause, Result, Row, TableStats};
use foldhash::HashSet;

use super::guard::Ticket;
use super::held::{Admit, HeldRows};
use super::knowledge::Pass;
use super::listeners::{KeyListener, Listeners};
use super::plan::Plan;
use super::state::{Joined, KeyLeader, Pairs, State, Written};
use super::wholeness::Wholeness;
use crate::coherence::{DOUBT, Watch};
use crate::support::sync::RwLock;
use crate::support::{MemoryOptions, Meter, Total};
use crate::table::rows::{Keyed, Rows, Scope};
use crate::table::settings::EvictionListener;

/// How many keys are dealt with under one hold of the lock, so that others get their turn.
const KEYS_PER_HOLD: usize = 512;

/// The most rows that a caller who may not wait gathers one by one.
pub(crate) const MAX_TRY_ROWS: usize = 1024;

/// One table's rows, and all that is known of those which are not held.
pub(crate) struct RowStore<R: Row> {
    rows: HeldRows<R>,
    watch: Watch,
    meter: Meter,
    name: String,
    clock: Clock,
    listeners: Listeners<R>,
    /// These two are behind pointers, to keep their locks away from the fields that hits read.
    wholeness: Box<Wholeness<R>>,
    state: Arc<RwLock<State<R>>>,
}

/// A ticket that is given back on drop, even in a panic, unless the store has been taken out of it.
pub(crate) struct OpenTicket<'s, R: Row>(Option<&'s RowStore<R>>, Ticket);

/// Who has or will load each of some keys. Those left out are known to have no row.
pub(crate) struct Misses<'s, R: Row> {
    pub(crate) held: Pairs<R>,
    pub(crate) joined: Joined<R>,
    pub(crate) own: Option<(OpenTicket<'s, R>, KeyLeader<R>)>,
}

/// The rows held, and the other keys that may exist if those are known and few.
type Contents<R> = (Keyed<R>, Option<Vec<<R as Row>::Key>>);

impl<R: Row> RowStore<R> {
    pub(crate) fn new(
        name: &str,
        (options, max_absent): (MemoryOptions, usize),
        on_eviction: Option<EvictionListener<R>>,
        watch: Watch,
        clock: &Clock,
    ) -> Arc<Self> {
        Arc::new_cyclic(|me: &Weak<Self>| {
            let rows = HeldRows::new(options, clock.clone(), me.clone());
            let state = Arc::new(RwLock::new(State::new(max_absent)));
            Self {
                wholeness: Box::new(Wholeness::new(state.clone(), &rows, &watch)),
                meter: Meter::default(),
                name: name.to_owned(),
                clock: clock.clone(),
                listeners: Listeners::new(on_eviction),
                rows,
                watch,
                state,
            }
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub(crate) fn watch(&self) -> &Watch {
        &self.watch
    }

    #[inline]
    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    #[inline]
    pub(crate) fn wholeness(&self) -> &Wholeness<R> {
        &self.wholeness
    }

    pub(crate) fn account(&self) -> Option<&Account> {
        self.rows.account()
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn stats(&self) -> TableStats {
        let mut stats = self.meter.read(&self.name);
        (stats.rows_held, stats.lag) = (self.len() as u64, self.watch.lag());
        stats.budget_used = self.account().map(Account::used);
        stats
    }

    pub(crate) fn listen(&self, listener: Weak<dyn KeyListener<R::Key>>) {
        self.listeners.add(listener);
    }

    pub(crate) fn has_listeners(&self) -> bool {
        self.listeners.any_for_changes()
    }

    /// Names the first invariant that does not hold.
    pub(crate) fn validate(&self) -> Result<(), &'static str> {
        self.state.read().validate(&self.rows)
    }

    // Reads. The caller has checked the lease.

    #[inline(always)]
    pub(crate) fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Arc<R>>
    where
        R::Key: Borrow<Q>,
    {
        self.rows.get(key)
    }

    /// Fails in a child of `fork` if a read would wait for the lock, whose holder is not there.
    pub(crate) fn check_unblocked(&self) -> Result<()> {
        let may_wait = self.state.is_locked_exclusive() || self.rows.has_expired();
        if may_wait { self.watch.check_process() } else { Ok(()) }
    }

    /// Whether a read would have to wait for the lock.
    pub(crate) fn is_busy(&self) -> bool {
        self.state.is_locked_exclusive()
    }

    /// The rows held, in key order. A key that changes meanwhile may be left out.
    pub(crate) fn sorted_rows(&self) -> Vec<Arc<R>> {
        // The `get_all` that made the table whole has just sorted them.
        let answer = self.state.read().known().answer().cloned();
        if let Some(answer) = answer {
            return answer.to_vec();
        }
        let mut rows = self.rows.to_vec();
        rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        rows.dedup_by(|a, b| a.0 == b.0);
        rows.into_iter().map(|(_, row)| row).collect()
    }

    /// What memory says of a key: its row, that it has none, or nothing.
    pub(crate) fn recall_one(&self, key: &R::Key) -> Option<Option<Arc<R>>> {
        self.state.read().known().recall(&self.rows, key)
    }

    /// The same for each key.
    pub(crate) fn recall(&self, keys: &[R::Key]) -> Vec<Option<Option<Arc<R>>>> {
        let mut recalled = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_HOLD) {
            let state = self.state.read();
            recalled.extend(keys.iter().map(|key| state.known().recall(&self.rows, key)));
        }
        recalled
    }

    /// The answer for every key, if it takes no wait and little work.
    pub(crate) fn try_recall(&self, keys: &[R::Key]) -> Option<Vec<Option<Arc<R>>>> {
        let state = self.state.try_read().filter(|_| keys.len() <= MAX_TRY_ROWS)?;
        keys.iter().map(|key| state.known().recall(&self.rows, key)).collect()
    }

    /// How to answer for a scope, if all its keys are known.
    pub(crate) fn plan(&self, scope: &Scope<R>) -> Option<Plan<R>> {
        self.expire_rows();
        let state = self.state.read();
        Plan::new(state.known(), &self.rows, scope, state.stamp())
    }

    /// Makes the answer, given the scope's rows among the plan's missing keys, and keeps it.
    pub(crate) fn answer(&self, scope: &Scope<R>, plan: Plan<R>, fetched: Keyed<R>) -> Rows<R> {
        let (answer, stamp) = plan.finish(&self.rows, scope, fetched);
        // In a child of `fork`, a reader that is not there may hold the lock.
        if let Some(stamp) = stamp.filter(|_| !self.state.is_locked() || !self.watch.has_forked()) {
            self.change(|state, rows| state.keep_answer(rows, scope, &answer, stamp));
        }
        answer
    }

    /// The answer, if memory has all of it.
    pub(crate) fn recall_scope(&self, scope: &Scope<R>) -> Option<Rows<R>> {
        Some(self.answer(scope, self.plan(scope).filter(Plan::is_hit)?, Vec::new()))
    }

    /// The same, if it takes no wait and little work.
    pub(crate) fn try_recall_scope(&self, scope: &Scope<R>) -> Option<Rows<R>> {
        // Taking expired rows out would call the user's listener.
        let state = self.state.try_read().filter(|_| !self.rows.has_expired())?;
        let is_cheap = state.known().work_to_answer(scope, self.len())? <= MAX_TRY_ROWS;
        let plan = is_cheap.then(|| Plan::new(state.known(), &self.rows, scope, state.stamp()))?;
        drop(state);
        let (answer, stamp) = plan.filter(Plan::is_hit)?.finish(&self.rows, scope, Vec::new());
        if let Some((stamp, mut state)) = stamp.and_then(|it| Some((it, self.state.try_write()?))) {
            state.keep_answer(&self.rows, scope, &answer, stamp);
            state.report_use(&self.rows);
        }
        Some(answer)
    }

    /// Whether some read would disagree with `truth` as the row of this key.
    pub(crate) fn contradicts(
        &self,
        key: &R::Key,
        truth: Option<&R>,
        is_same: &dyn Fn(&R, &R) -> bool,
    ) -> bool {
        let state = self.state.read();
        let (held, known, now) = (self.rows.peek(key), state.known(), self.rows.now());
        let is_omitted = truth.is_some_and(|row| {
            (held.is_none() && known.is_absent(key, now)) || known.lists_omit(key, row, now)
        });
        drop(state);
        is_omitted || held.is_some_and(|held| !truth.is_some_and(|row| is_same(&held, row)))
    }

    /// The keys of the rows held. This also readies the lists for [`RowStore::contradicts`].
    pub(crate) fn keys_to_verify(&self) -> HashSet<R::Key> {
        self.change(|state, _| state.known_mut().merge_lists());
        self.rows.to_vec().into_iter().map(|(key, _)| key).collect()
    }

    // Loads. Each takes a ticket before its statement.

    pub(crate) fn open_ticket(&self) -> OpenTicket<'_, R> {
        OpenTicket(Some(self), self.issue_ticket())
    }

    pub(crate) fn issue_ticket(&self) -> Ticket {
        self.state.write().guard_mut().issue()
    }

    pub(crate) fn give_back(&self, ticket: Ticket) {
        self.state.write().guard_mut().give_back(ticket);
    }

    /// The ticket that a load starting now would get.
    pub(crate) fn next_ticket(&self) -> Ticket {
        self.state.read().guard().now()
    }

    pub(crate) fn is_unchanged_since(&self, ticket: Ticket, key: &R::Key) -> bool {
        self.state.read().guard().allows(ticket, key)
    }

    /// When a list that is read now runs out.
    pub(crate) fn deadline(&self) -> Moment {
        self.rows.deadline()
    }

    pub(crate) fn begin_misses(&self, keys: &[R::Key]) -> Misses<'_, R> {
        self.expire_rows();
        let mut state = self.state.write();
        state.end_doubts(&self.rows, &self.clock);
        let (held, joined, leader) = state.sort_misses(&self.rows, keys);
        let ticket = (!leader.keys().is_empty()).then(|| state.guard_mut().issue());
        Misses { held, joined, own: ticket.map(|ticket| (OpenTicket(Some(self), ticket), leader)) }
    }

    /// Each `fill` gives the rows back, with held ones in place of their copies. This one is the
    /// path of every miss, so it also gives the ticket back and makes room while it has the lock.
    pub(crate) fn fill_keys(
        &self,
        mut ticket: OpenTicket<'_, R>,
        keys: &[R::Key],
        (found, admit): (Keyed<R>, Admit),
    ) -> Keyed<R> {
        let mut batch = self.rows.weigh(found, admit);
        let evicted = self.change(|state, rows| {
            state.fill_keys(rows, ticket.get(), keys, &mut batch);
            if self.wholeness.obstacle().is_none() {
                state.fence_steps(rows, ticket.get(), keys);
            }
            ticket.0.take().inspect(|_| state.guard_mut().give_back(ticket.1));
            state.make_room(rows)
        });
        self.note_evicted(evicted, RemovalCause::Budget);
        batch.rows
    }

    /// Takes in all the keys that have an index value, and any of their rows.
    pub(crate) fn fill_list(
        &self,
        (ticket, until): (Ticket, Moment),
        list: (&R::IndexValue, Vec<R::Key>),
        found: Keyed<R>,
        from_snapshot: bool,
    ) -> Keyed<R> {
        let (count, mut batch) = (found.len(), self.rows.weigh(found, Admit::Evicting));
        self.change(|state, rows| {
            state.complete_list(rows, (ticket, until), list, from_snapshot);
            state.fill(rows, ticket, &mut batch, 0..count);
        });
        batch.rows
    }

    /// Takes in a range of a pass, and says too whether the pass goes on.
    pub(crate) fn fill_range(
        &self,
        pass: Pass,
        ticket: Ticket,
        found: Keyed<R>,
    ) -> (Keyed<R>, bool) {
        let (count, mut batch) = (found.len(), self.rows.weigh(found, Admit::IfRoom));
        self.expire_rows();
        let goes_on = (0..count).step_by(KEYS_PER_HOLD).all(|start| {
            let positions = start..count.min(start + KEYS_PER_HOLD);
            self.step_of(pass, |state| state.fill(&self.rows, ticket, &mut batch, positions))
        });
        (batch.rows, goes_on)
    }

    pub(crate) fn fill_outlines(
        &self,
        pass: Pass,
        ticket: Ticket,
        found: &mut [Outline<R>],
    ) -> bool {
        (found.chunks_mut(KEYS_PER_HOLD))
            .all(|found| self.step_of(pass, |state| state.fill_outlines(&self.rows, ticket, found)))
    }

    pub(crate) fn reserve(&self, rows: usize) {
        self.rows.reserve(rows);
    }

    /// Starts a pass over the table unless it is complete. It takes over from any that is under
    /// way, or with `yields` leaves it be.
    pub(crate) fn begin_pass(&self, yields: bool) -> Option<Pass> {
        self.change(|state, rows| {
            let known = state.known();
            let is_needless = known.is_complete(rows.now()) || (yields && known.pass().is_some());
            (!is_needless).then(|| state.begin_pass(rows))
        })
    }

    pub(crate) fn is_current_pass(&self, pass: Pass) -> bool {
        self.state.read().known().pass() == Some(pass)
    }

    /// Marks the table complete if the pass was `whole`, and says whether it still counted.
    pub(crate) fn end_pass(&self, pass: Pass, whole: bool) -> bool {
        self.change(|state, _| {
            state.set_since_snapshot(None);
            // A commit that is in doubt could yet add a key that the pass did not see.
            let whole = whole && !state.guard().doubts_all();
            state.known_mut().end_pass(pass, whole)
        })
    }

    // Snapshots.

    /// Begins a warm restart, given the keys that its snapshot lacks, or ends it. Says whether one
    /// was under way.
    pub(crate) fn set_restoring(&self, lacking: Option<HashSet<R::Key>>) -> bool {
        self.state.write().set_since_snapshot(lacking)
    }

    /// During a warm restart, looks at the keys that the snapshot cannot answer for.
    pub(crate) fn since_snapshot<T>(&self, look: impl FnOnce(&HashSet<R::Key>) -> T) -> Option<T> {
        self.state.read().since_snapshot().map(look)
    }

    /// What to put in a snapshot, unless a clear has voided the ticket. The rows are gathered
    /// without the lock, so a key that changes meanwhile counts as not held.
    pub(crate) fn contents(&self, ticket: Ticket) -> Option<Contents<R>> {
        let state = self.state.read();
        let (unheld, (_, evictions)) = (state.unheld_keys(&self.rows), state.stamp());
        drop(state);
        let (rows, state) = (self.rows.to_vec(), self.state.read());
        let unheld = unheld.filter(|_| state.stamp().1 == evictions);
        let unheld = unheld.map(|keys| [keys, state.guard().lost_by(ticket)].concat());
        (!state.guard().is_void(ticket)).then_some((rows, unheld))
    }

    /// The keys of the rows held, most valued first.
    pub(crate) fn ranking(&self) -> Vec<R::Key> {
        self.rows.ranking()
    }

    // Changes. Listeners hear of each after it is made.

    pub(crate) fn commit(&self, ticket: Ticket, written: &Written<R>, outdated: &BTreeSet<R::Key>) {
        let keys = Vec::from_iter(written.keys().chain(outdated).cloned());
        self.put(ticket, (written, outdated), &keys);
        self.listeners.changed(Some(&keys), true);
    }

    /// Takes in the rows that a step of the follower has read.
    pub(crate) fn replace(&self, ticket: Ticket, fetched: &Written<R>) {
        self.put(ticket, (fetched, &BTreeSet::new()), &[]);
        self.listeners.changed(Some(&Vec::from_iter(fetched.keys().cloned())), false);
    }

    fn put(&self, ticket: Ticket, changes: (&Written<R>, &BTreeSet<R::Key>), owed: &[R::Key]) {
        let stored = changes.0.iter().filter_map(|(key, row)| Some((key.clone(), row.clone()?)));
        let mut batch = self.rows.weigh(stored.collect(), Admit::Evicting);
        self.change(|state, rows| {
            self.wholeness.owe(owed);
            state.fill_written(rows, ticket, changes, &mut batch)
        });
    }

    /// Forgets keys. With `doubted`, they are not cached again for a while.
    pub(crate) fn invalidate(&self, keys: &[R::Key], doubted: bool) {
        let until = self.clock.now().plus(DOUBT);
        for keys in keys.chunks(KEYS_PER_HOLD) {
            self.change(|state, rows| {
                self.wholeness.owe(keys);
                if doubted {
                    keys.iter().for_each(|key| state.guard_mut().doubt(key.clone(), until));
                }
                keys.iter().for_each(|key| state.invalidate(rows, key));
                rows.account().inspect(|account| state.known_mut().cap_dirty_keys(account));
            });
        }
        self.listeners.changed(Some(keys), false);
    }

    /// Forgets everything. With `doubted`, nothing is cached again for a while.
    pub(crate) fn clear(&self, doubted: bool) {
        self.change(|state, rows| {
            if doubted {
                state.guard_mut().doubt_all(self.clock.now().plus(DOUBT));
            }
            self.wholeness.backlog().note();
            state.clear(rows);
        });
        self.listeners.changed(None, false);
    }

    /// Ends the doubts that have run their time, and says whether every key is still in doubt.
    pub(crate) fn end_doubts(&self) -> bool {
        let has_doubts = self.state.read().guard().has_doubts();
        has_doubts
            && self.change(|state, rows| {
                state.end_doubts(rows, &self.clock);
                state.guard().doubts_all()
            })
    }

    // Eviction and expiry.

    /// Brings the budget back within its limit. The caller holds no lock, and keeps nobody waiting.
    pub(crate) fn enforce_budget(&self) {
        self.listeners.tell_evicted(&self.name);
        if let Some(Err(error)) = self.account().map(Account::enforce) {
            let (name, cause) = (&self.name, error.chain());
            log::error!("{name:?}: a cache that shares its budget cannot shrink: {cause}");
        }
    }

    pub(crate) fn expire_rows(&self) {
        if self.rows.has_expired() {
            self.note_evicted(self.change(State::take_expired), RemovalCause::Expired);
            self.listeners.tell_evicted(&self.name);
        }
    }

    pub(crate) fn needs_upkeep(&self) -> bool {
        self.account().is_some() || self.rows.expires()
    }

    pub(crate) fn upkeep(&self) {
        self.rows.maintain(self.meter.hits());
        self.rows.must_evict().then(|| self.change(|_, _| ()));
        self.listeners.tell_evicted(&self.name);
        // The follower adds dirty keys, and cannot stop to evict for them.
        if let Some(budget) = self.account().map(Account::budget)
            && !self.state.read().known().dirty().is_empty()
        {
            let _ = self.shed(budget.used().saturating_sub(budget.limit()));
        }
        if self.rows.expires() {
            self.expire_rows();
            self.change(|state, rows| state.known_mut().expire(rows.now()));
        }
    }

    /// Leaves the listener's calls to a caller whom nobody waits for.
    fn note_evicted(&self, rows: Vec<Arc<R>>, cause: RemovalCause) {
        self.meter.add(Total::Evictions, rows.len());
        self.listeners.add_evicted(rows, cause);
    }

    /// Runs a step of a pass that still counts. A step that finds no room ends the pass.
    fn step_of(&self, pass: Pass, step: impl FnOnce(&mut State<R>) -> bool) -> bool {
        self.change(|state, rows| {
            let goes_on =
                state.known().pass() == Some(pass) && step(state) && !rows.is_over_budget();
            if !goes_on {
                state.known_mut().end_pass(pass, false);
            }
            goes_on
        })
    }

    /// Makes a change under the lock, evicts what a user's tier has given up, tells the budget, and
    /// drops the rows that it let go afterwards.
    fn change<T>(&self, change: impl FnOnce(&mut State<R>, &HeldRows<R>) -> T) -> T {
        let mut state = self.state.write();
        let outcome = change(&mut state, &self.rows);
        let given_up = state.take_given_up(&self.rows);
        state.report_use(&self.rows);
        let garbage = state.take_garbage();
        drop((state, garbage));
        self.note_evicted(given_up, RemovalCause::Budget);
        outcome
    }
}

impl<R: Row> Shed for RowStore<R> {
    fn shed(&self, amount: u64) -> Result<bool> {
        let (evicted, has_freed) = self.change(|state, rows| state.shed(rows, amount));
        self.note_evicted(evicted, RemovalCause::Budget);
        self.listeners.tell_evicted(&self.name);
        Ok(has_freed)
    }
}

impl<R: Row> OpenTicket<'_, R> {
    pub(crate) fn get(&self) -> Ticket {
        self.1
    }
}

impl<R: Row> Drop for OpenTicket<'_, R> {
    fn drop(&mut self) {
        self.0.inspect(|store| store.give_back(self.1));
    }
}
