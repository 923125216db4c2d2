use crate::{ObjectChange, Result, StoreUsage, StoredObject};

/// What a store needs, beyond [`ObjectStore`](crate::ObjectStore), for its sets to have one owner or
/// to be shared between processes.
///
/// Beside its objects, a set has a [`Tenure`] and a log. The store keeps them and checks writes
/// against them, and needs no clock: leases are its caller's business. Each call is atomic, and no
/// number is above `i64::MAX`.
pub trait SetControl: Send + Sync {
    /// The set's tenure and the end of its log, or `None` if it is vacant.
    fn head(&self, set: &str) -> Result<Option<(Tenure, LogPosition)>>;

    /// Replaces the tenure with a different one if it is still `old`, and says whether it was.
    ///
    /// A change of term empties the log. Once this returns, no write of the old term takes effect.
    fn swap(&self, set: &str, old: Option<&Tenure>, new: Option<&Tenure>) -> Result<bool>;

    /// The entries that the log still has from the number `from` on, in order. They are numbered
    /// from 1 without gaps, in the order in which their writes became visible.
    fn log(&self, set: &str, from: u64) -> Result<Vec<LogEntry>>;

    /// The object under `key`, and the end of the log at that same moment.
    fn read_at(&self, set: &str, key: &str) -> Result<(Option<StoredObject>, LogPosition)>;

    /// Writes under a guard. Gives `None`, and changes nothing, if the guard's term is over.
    fn write_in(
        &self,
        set: &str,
        guard: WriteGuard,
        changes: &[ObjectChange<'_>],
    ) -> Result<Option<Written>>;

    /// Removes every object under a guard, whose `since` plays no part. Gives `false`, and changes
    /// nothing, if the guard's term is over.
    fn clear_in(&self, set: &str, guard: WriteGuard) -> Result<bool>;
}

/// Who has a set.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tenure {
    /// A random number that stands for one owner, or for one group of sharers.
    pub term: u64,
    /// Up to 255 lowercase ASCII characters, which mean nothing to the store.
    pub note: String,
}

/// A place in a set's log. The default is the end of an empty log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct LogPosition {
    /// The number of an entry.
    pub number: u64,
    /// Its random stamp, which tells it from one that got the same number after a restore.
    pub stamp: u64,
}

/// The record of one write.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// Where it is in the log.
    pub position: LogPosition,
    /// The key of a write that made one change. `None`, for a clear or a batch, stands for all keys.
    pub key: Option<String>,
}

/// The conditions of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteGuard {
    /// The term that the set must be in.
    pub term: u64,
    /// Skips the changes of keys that the log names after this number, and all changes if the log
    /// does not cover that span.
    pub since: Option<u64>,
    /// Logs the write under this stamp, unless all of its changes are skipped.
    pub stamp: Option<u64>,
    /// How many entries the log then keeps at the least. It keeps at most twice as many.
    pub keep: u64,
}

/// What a guarded write did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// What the replaced and removed objects took up.
    pub displaced: StoreUsage,
    /// The keys whose changes were skipped, in the order of the changes.
    pub skipped: Vec<String>,
    /// The write's entry in the log, if it has one.
    pub position: Option<LogPosition>,
}

impl Tenure {
    /// The fields, in the order of their declaration.
    pub fn new(term: u64, note: String) -> Self {
        Self { term, note }
    }
}

impl LogPosition {
    /// The fields, in the order of their declaration.
    pub fn new(number: u64, stamp: u64) -> Self {
        Self { number, stamp }
    }
}

impl LogEntry {
    /// The fields, in the order of their declaration.
    pub fn new(position: LogPosition, key: Option<String>) -> Self {
        Self { position, key }
    }
}

impl WriteGuard {
    /// A guard that only checks the term.
    pub fn new(term: u64) -> Self {
        Self { term, since: None, stamp: None, keep: 4096 }
    }

    /// Splits changes into those to apply and the keys to skip, given the number at which the log
    /// ends and its entries after `since`.
    pub fn sift<'a>(
        &self,
        changes: &[ObjectChange<'a>],
        end: u64,
        later: &[LogEntry],
    ) -> (Vec<ObjectChange<'a>>, Vec<String>) {
        let is_covered =
            self.since.is_none_or(|since| end.checked_sub(since) == Some(later.len() as u64));
        let named: Option<std::collections::HashSet<_>> =
            later.iter().map(|entry| entry.key.as_deref()).collect();
        let (kept, skipped): (Vec<_>, Vec<_>) = changes.iter().partition(|change| {
            is_covered && named.as_ref().is_some_and(|named| !named.contains(change.key()))
        });
        (kept, skipped.iter().map(|change| change.key().to_owned()).collect())
    }
}
