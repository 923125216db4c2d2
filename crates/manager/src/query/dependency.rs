//! The tables that cached results depend on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use dashmap::DashMap;
use daytank_model::{Cursor, ErrorKind, Filter, Result, ValueFeed};
use parking_lot::Mutex;

use super::watchlist::Watchlist;
use crate::coherence::{Group, Watch, Watcher, is_outage};
use crate::context::Context;

/// Every table that one cache's queries have read.
pub(super) struct Dependencies {
    context: Arc<Context>,
    max_staleness: Option<Duration>,
    has_time_to_live: bool,
    tables: DashMap<String, Arc<Dependency>>,
}

/// A table that cached queries read.
pub(super) struct Dependency {
    group: Arc<Group>,
    watch: Watch,
    identity: String,
    has_time_to_live: bool,
    watchlist: Watchlist,
    /// What its triggers log, once that has been asked since the last restart.
    values: Mutex<Option<Values>>,
    /// The stamp of the last restart, which is how a change of schema shows.
    restarted: AtomicU64,
    /// The log has been read past every commit up to this ticket.
    polled: AtomicU64,
    /// A ticket from before the next poll.
    before_poll: AtomicU64,
}

type Values = Option<Arc<dyn ValueFeed>>;

impl Dependencies {
    pub(super) fn new(
        context: Arc<Context>,
        max_staleness: Option<Duration>,
        has_time_to_live: bool,
    ) -> Self {
        Self { context, max_staleness, has_time_to_live, tables: DashMap::new() }
    }

    /// The table behind each name, and whether any has only now begun to be followed.
    ///
    /// A result with a blind spot is kept no longer than the bound anyway, so the tables behind its
    /// views, policies and functions need no triggers.
    pub(super) fn of(&self, names: &[String]) -> Result<(Vec<Arc<Dependency>>, bool)> {
        let (mut tables, mut unwatched, mut any_new) = (Vec::new(), None, false);
        for name in names {
            let known = self.tables.get(name).map(|table| table.clone());
            let is_new = known.is_none() && self.max_staleness.is_some();
            match known.map_or_else(|| self.follow(name), Ok) {
                Ok(table) => {
                    any_new |= is_new;
                    tables.push(table);
                }
                Err(error) if error.kind() == ErrorKind::Schema => {
                    unwatched.get_or_insert(error);
                    tables.push(self.dependency(name, None));
                }
                Err(error) => return Err(error),
            }
        }
        let is_bounded = tables.iter().any(|table| table.watch.blind_spot().is_some());
        unwatched
            .filter(|_| !is_bounded || self.has_time_to_live)
            .map_or(Ok((tables, any_new)), Err)
    }

    /// Reads the log past every write that this process has made.
    pub(super) fn poll(&self) {
        let ticket = self.context.registry().now();
        // Each table's own standing tells whether the poll reached it.
        let _ = self.context.follower().poll();
        for table in self.tables.iter().filter(|table| table.watch.standing().problem.is_none()) {
            table.polled.fetch_max(ticket, SeqCst);
        }
    }

    pub(super) fn unchanged_since(&self, ticket: u64) -> bool {
        self.tables.iter().all(|table| table.group.unchanged_since(ticket))
    }

    pub(super) fn lag(&self) -> Option<Duration> {
        self.tables.iter().filter_map(|table| table.watch.lag()).max()
    }

    /// A watched table is followed from its first use. That counts as a change to it.
    fn follow(&self, identity: &str) -> Result<Arc<Dependency>> {
        let table = self.dependency(identity, self.max_staleness);
        if self.max_staleness.is_some() {
            self.context.follower().follow(table.clone())?;
        }
        Ok(self.tables.entry(identity.to_owned()).or_insert(table).clone())
    }

    fn dependency(&self, identity: &str, max_staleness: Option<Duration>) -> Arc<Dependency> {
        Arc::new(Dependency {
            group: self.context.registry().group(identity),
            watch: Watch::new(max_staleness, self.context.clock().clone()),
            identity: identity.to_owned(),
            has_time_to_live: self.has_time_to_live,
            watchlist: Watchlist::default(),
            values: Mutex::new(None),
            restarted: AtomicU64::new(0),
            polled: AtomicU64::new(0),
            before_poll: AtomicU64::new(0),
        })
    }
}

impl Dependency {
    #[inline]
    pub(super) fn group(&self) -> &Group {
        &self.group
    }

    #[inline]
    pub(super) fn watchlist(&self) -> &Watchlist {
        &self.watchlist
    }

    #[inline]
    pub(super) fn polled(&self) -> u64 {
        self.polled.load(SeqCst)
    }

    pub(super) fn unaltered_since(&self, ticket: u64) -> bool {
        self.watch.is_current() && self.restarted.load(SeqCst) <= ticket
    }

    /// Finds out which values are logged, unless that is known. Says whether it has only now begun to
    /// follow them, which outdates what narrow queries have read so far.
    pub(super) fn follow_values(&self, find: impl FnOnce() -> Result<Values>) -> Result<bool> {
        if self.watch.standing().cursor.is_none() || self.values.lock().is_some() {
            return Ok(false);
        }
        let restarted = self.restarted.load(SeqCst);
        let found = find()?;
        let mut values = self.values.lock();
        if values.is_some() || self.restarted.load(SeqCst) != restarted {
            return Ok(false);
        }
        // A poll that is under way may span rows of other triggers than these.
        self.watchlist.note_change(None, self.group.stamp());
        Ok(values.insert(found).is_some())
    }

    /// As much of a filter as the log can tell of.
    pub(super) fn narrow(&self, filter: Filter) -> Filter {
        if self.watch.max_staleness().is_none() {
            return Filter::Whole(None, "it is not watched");
        }
        match (self.values.lock().clone().flatten(), filter) {
            (Some(values), filter) => filter.within(&|column| values.logs(column)),
            (None, filter) => match filter.within(&|_| false) {
                whole @ Filter::Whole(..) => whole,
                _ => Filter::Whole(None, "its triggers log no values"),
            },
        }
    }
}

impl Watcher for Dependency {
    fn topic(&self) -> &str {
        &self.identity
    }

    #[inline]
    fn watch(&self) -> &Watch {
        &self.watch
    }

    fn apply(&self, from: &Cursor, to: &Cursor) -> Result<()> {
        let values = self.values.lock().clone().flatten().filter(|_| !self.watchlist.is_empty());
        let tags = match values.map(|values| values.changed_tags(from, to)) {
            Some(Err(error)) if is_outage(&error) => return Err(error),
            Some(Err(error)) => {
                log::warn!(
                    "cannot read which values of {} changed: {}",
                    self.identity,
                    error.chain()
                );
                None
            }
            Some(Ok(tags)) => tags,
            None => None,
        };
        self.watchlist.note_change(tags.as_deref(), self.group.note_logged_change());
        Ok(())
    }

    fn restart(&self) {
        let mut values = self.values.lock();
        *values = None;
        self.restarted.store(self.group.stamp(), SeqCst);
        self.group.note_change();
    }

    fn advanced(&self) {
        self.polled.fetch_max(self.before_poll.swap(self.group.now(), SeqCst), SeqCst);
    }

    fn has_time_to_live(&self) -> bool {
        self.has_time_to_live
    }
}
