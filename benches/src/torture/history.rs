//! What each process saw and did.

mod files;
mod packing;

use std::collections::BTreeMap;
use std::fmt;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

pub(super) use self::files::{Files, Recorder, Tail};
use super::bank::{Account, KEYS};
use super::mechanism::{Fault, Mechanism};

/// Nanoseconds on the machine's monotonic clock, which all processes share.
pub(super) type Time = u64;

/// Anything but a read.
#[derive(Debug, Deserialize, Serialize)]
pub(super) enum Event {
    /// A `sync` that succeeded.
    Synced {
        start: Time,
        end: Time,
    },
    /// A call other than a write gave an error, which breaks no promise.
    Failed {
        at: Time,
        call: String,
        error: String,
    },
    Began {
        stamp: i64,
        at: Time,
        intent: Intent,
    },
    /// The write's transaction had not been told to commit until now.
    Committing {
        stamp: i64,
        at: Time,
    },
    Ended {
        stamp: i64,
        at: Time,
        outcome: Outcome,
    },
    /// The least that a cache held over many looks, since loads in flight may pass its limit.
    Memory {
        at: Time,
        used: u64,
        limit: u64,
    },
    /// The counts since the process started.
    Counts {
        reads: u64,
        mechanisms: BTreeMap<Mechanism, u64>,
    },
    Object(ObjectEvent),
    /// `health` said that these caches were current.
    Healthy {
        start: Time,
        end: Time,
        caches: String,
    },
    /// No database server was running.
    Outage {
        start: Time,
        end: Time,
    },
    /// Something that is wrong whatever else happened, such as a panic.
    Alarm {
        at: Time,
        what: String,
    },
    Fault {
        start: Time,
        end: Time,
        kind: Fault,
        target: String,
    },
    /// Everything in the trail was committed by now.
    Settled {
        at: Time,
    },
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) enum ObjectEvent {
    /// A `put` of this stamp, or else a `remove`.
    Began { set: Set, key: i64, stamp: Option<i64>, at: Time },
    /// The write to this set that began last has succeeded.
    Done { set: Set, at: Time },
    /// A `flush` or `close` of the owned set has ended.
    Flushed { at: Time, has_succeeded: bool },
    /// A `sync` of the shared set that succeeded.
    Synced { start: Time, end: Time },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub(super) enum Set {
    Shared,
    Owned,
}

/// A read that succeeded. `R` is how it has its rows.
#[derive(Debug, Deserialize, Serialize)]
pub(super) enum Sight<R = Account> {
    Rows(Read<R>),
    Object(Lookup),
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Lookup {
    pub(super) set: Set,
    pub(super) key: i64,
    pub(super) start: Time,
    pub(super) end: Time,
    pub(super) stamp: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub(super) enum Call {
    Get,
    GetMany,
    GetBy,
    GetAll,
    Iter,
    Query,
    View,
    Derived,
    Step,
    GetObject,
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Read<R = Account> {
    pub(super) call: Call,
    pub(super) scope: Scope,
    pub(super) origin: Origin<R>,
    pub(super) promise: Promise,
    pub(super) start: Time,
    pub(super) end: Time,
    pub(super) rows: Vec<R>,
}

/// The rows that a read asked for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub(super) enum Scope {
    /// These, in ascending order.
    Keys(Vec<i64>),
    Branch(i64),
    /// From the first branch up to the second, which is left out.
    Branches(i64, i64),
    All,
}

/// Where a read's rows came from.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) enum Origin<R = Account> {
    Accounts,
    Replicas,
    /// The accounts in a view, which gave these rows of the other table.
    View {
        replicas: Vec<R>,
    },
    /// Like a view, but handed to a subscriber, which may take it at any later time.
    Step {
        replicas: Vec<R>,
    },
}

/// What a read owes, besides the promises that hold for each row.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub(super) enum Promise {
    RowByRow,
    /// A state that the database really had.
    OneMoment,
    /// No earlier state than the finished reads of its process that owed `LatestMoment`.
    NoEarlier,
    /// Both of those.
    LatestMoment,
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Intent {
    pub(super) call: String,
    pub(super) effect: Effect,
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) enum Effect {
    /// Stores all of these keys, or none.
    Store(Vec<i64>),
    /// Stores those of these keys that exist.
    StoreExisting(Vec<i64>),
    /// Removes the key if its row has the stamp `victim`.
    Remove { key: i64, victim: i64 },
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) enum Outcome {
    /// With the rows that the call returned, if it returns any.
    Committed(Vec<Account>),
    /// The caller was told that nothing changed.
    Refused(String),
    Unknown(String),
}

pub(super) fn now() -> Time {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl Read {
    /// Each key that it may have given a row for, with that row. The rows must be in order.
    pub(super) fn answers(&self) -> impl Iterator<Item = (i64, Option<&Account>)> {
        let (some, all) = match &self.scope {
            Scope::Keys(keys) => (&keys[..], 0..0),
            _ => (&[][..], 0..KEYS),
        };
        let mut rows = self.rows.iter().peekable();
        some.iter().copied().chain(all).map(move |key| (key, rows.next_if(|row| row.id == key)))
    }
}

impl Scope {
    pub(super) fn has(&self, row: &Account) -> bool {
        match *self {
            Self::Branch(branch) => row.branch == branch,
            Self::Branches(first, end) => (first..end).contains(&row.branch),
            Self::Keys(ref keys) => keys.contains(&row.id),
            Self::All => true,
        }
    }
}
