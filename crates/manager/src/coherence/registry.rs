//! Lets the caches of one process hear of each other's writes at once.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dashmap::DashMap;
use daytank_model::{ANY_TABLE, Moment, TableStats};
use parking_lot::{Condvar, Mutex};

use super::follower::Follower;

/// How long the rows of a commit with an unknown outcome are read from the database alone. The
/// server may still have been working on it when the connection broke.
pub(crate) const DOUBT: Duration = Duration::from_secs(60);

/// A table cache or a query cache.
pub(crate) trait Member: Any + Send + Sync {
    fn stats(&self) -> TableStats;
    fn is_watched(&self) -> bool;
    /// Drops everything that it holds. If `doubted`, it keeps nothing new for [`DOUBT`].
    fn forget(&self, doubted: bool);
    /// Gives back the memory of what has expired. Other caches wait meanwhile.
    fn upkeep(&self);
}

#[derive(Default)]
pub(crate) struct Registry {
    members: Mutex<Vec<Weak<dyn Member>>>,
    groups: DashMap<String, Arc<Group>>,
    /// Counts changes to any table, so that a query can tell which came after it began.
    changes: Arc<AtomicU64>,
    commits: Mutex<Commits>,
    commit_ended: Condvar,
}

/// One database table, with every cache of its rows.
pub(crate) struct Group {
    members: Mutex<Vec<Weak<dyn Member>>>,
    changes: Arc<AtomicU64>,
    /// For [`ANY_TABLE`], this is `changes` itself.
    last_change: Arc<AtomicU64>,
    /// The last change that the log may not tell of.
    last_unlogged: AtomicU64,
    /// The last write of this process, which the log has and a poll may not have seen.
    last_write: AtomicU64,
    /// Until when a commit of unknown outcome may still land.
    doubted_until: AtomicU64,
}

/// The commits that have been sent to the database and not yet applied to the caches.
#[derive(Default)]
struct Commits {
    next: u64,
    open: BTreeSet<u64>,
}

pub(crate) struct OpenCommit<'a>(&'a Registry, u64);

impl Registry {
    pub(crate) fn add(&self, member: Weak<dyn Member>, group: Option<&Group>) {
        if let Some(group) = group {
            group.members.lock().push(member.clone());
        }
        self.members.lock().push(member);
    }

    pub(crate) fn group(&self, table: &str) -> Arc<Group> {
        let group = self.groups.entry(table.to_owned()).or_insert_with(|| {
            Arc::new(Group {
                members: Mutex::default(),
                changes: self.changes.clone(),
                last_change: if table == ANY_TABLE { self.changes.clone() } else { Arc::default() },
                last_unlogged: AtomicU64::new(0),
                last_write: AtomicU64::new(0),
                doubted_until: AtomicU64::new(0),
            })
        });
        group.clone()
    }

    /// A ticket for [`Group::unchanged_since`].
    pub(crate) fn now(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    pub(crate) fn stats(&self) -> Vec<TableStats> {
        let mut stats: Vec<_> = living(&self.members).iter().map(|each| each.stats()).collect();
        stats.sort_by(|a, b| a.name.cmp(&b.name));
        stats
    }

    pub(crate) fn members(&self) -> Vec<Arc<dyn Member>> {
        living(&self.members)
    }

    pub(crate) fn forget_all(&self) {
        self.members().iter().for_each(|member| member.forget(false));
    }

    /// Brings caches up to date after a commit that changed nobody knows which of their rows.
    pub(crate) fn catch_up(members: &[Arc<dyn Member>], follower: &Follower, doubted: bool) {
        let synced = members.iter().any(|member| member.is_watched()) && follower.sync().is_ok();
        members
            .iter()
            .filter(|each| !(synced && each.is_watched()))
            .for_each(|each| each.forget(doubted && !each.is_watched()));
    }

    pub(crate) fn open_commit(&self) -> OpenCommit<'_> {
        let mut commits = self.commits.lock();
        let number = commits.next;
        commits.next += 1;
        commits.open.insert(number);
        OpenCommit(self, number)
    }

    /// Waits until the caches show every commit of this process that the database already has.
    pub(crate) fn await_commits(&self) {
        let mut commits = self.commits.lock();
        let later = commits.next;
        while commits.open.first().is_some_and(|&oldest| oldest < later) {
            self.commit_ended.wait(&mut commits);
        }
    }
}

impl Group {
    pub(crate) fn members(&self) -> Vec<Arc<dyn Member>> {
        living(&self.members)
    }

    /// Outdates the cached queries that read this table.
    pub(crate) fn note_change(&self) {
        self.last_unlogged.fetch_max(self.note_logged_change(), SeqCst);
    }

    /// Outdates those that depend on all of it. The others read the log themselves. Returns the
    /// change's stamp, which is above every ticket so far.
    pub(crate) fn note_logged_change(&self) -> u64 {
        let stamp = self.stamp();
        self.last_change.fetch_max(stamp, SeqCst);
        stamp
    }

    /// The same for a commit of this process, which has the others read the log before they answer.
    pub(crate) fn note_write(&self) {
        self.last_write.fetch_max(self.note_logged_change(), SeqCst);
    }

    /// The same as [`Registry::now`].
    pub(crate) fn now(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    /// A number above every ticket so far.
    pub(crate) fn stamp(&self) -> u64 {
        self.changes.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn all_logged_since(&self, ticket: u64) -> bool {
        self.last_unlogged.load(SeqCst) <= ticket
    }

    pub(crate) fn unwritten_since(&self, ticket: u64) -> bool {
        self.last_write.load(SeqCst) <= ticket
    }

    pub(crate) fn unchanged_since(&self, ticket: u64) -> bool {
        self.last_change.load(SeqCst) <= ticket
    }

    pub(crate) fn doubt(&self, until: Moment) {
        self.doubted_until.fetch_max(until.as_nanos(), SeqCst);
    }

    pub(crate) fn is_doubted(&self, at: Moment) -> bool {
        at.as_nanos() < self.doubted_until.load(SeqCst)
    }
}

impl Drop for OpenCommit<'_> {
    fn drop(&mut self) {
        self.0.commits.lock().open.remove(&self.1);
        self.0.commit_ended.notify_all();
    }
}

fn living(members: &Mutex<Vec<Weak<dyn Member>>>) -> Vec<Arc<dyn Member>> {
    let mut members = members.lock();
    members.retain(|member| member.strong_count() > 0);
    members.iter().filter_map(Weak::upgrade).collect()
}
