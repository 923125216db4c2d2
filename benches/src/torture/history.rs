//! What each process saw and did, in a file of its own: its plan, and then an event on each line.
//!
//! Nothing is buffered, so a kill loses only the line being written. A write is recorded before it
//! starts, and so is known even when its end is not.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::bank::Account;
use super::plan::Plan;

/// Nanoseconds on the machine's monotonic clock, which all processes share.
pub(super) type Time = u64;

#[derive(Debug)]
pub(super) struct Log {
    pub(super) plan: Plan,
    pub(super) max_staleness: Duration,
    pub(super) events: Vec<Event>,
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) enum Event {
    Read(Read),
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
    /// A table's counts since the process started.
    Counts {
        hits: u64,
        restored: u64,
    },
    /// Something that is wrong whatever else happened, such as a panic.
    Alarm {
        at: Time,
        what: String,
    },
    Fault {
        start: Time,
        end: Time,
        kind: String,
        target: String,
    },
    /// Everything in the trail was committed by now.
    Settled {
        at: Time,
    },
}

#[derive(Debug, Deserialize, Serialize)]
pub(super) struct Read {
    pub(super) call: String,
    pub(super) scope: Scope,
    pub(super) origin: Origin,
    pub(super) promise: Promise,
    pub(super) start: Time,
    pub(super) end: Time,
    pub(super) rows: Vec<Account>,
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
pub(super) enum Origin {
    Accounts,
    Replicas,
    /// The accounts in a view, which gave these rows of the other table.
    View {
        replicas: Vec<Account>,
    },
    /// Like a view, but handed to a subscriber, which may take it at any later time.
    Step {
        replicas: Vec<Account>,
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

/// Adds events to a log, from any thread.
#[derive(Debug)]
pub(super) struct Recorder(File);

pub(super) fn now() -> Time {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// Starts the log of a process, and gives its path.
pub(super) fn create(folder: &Path, plan: &Plan) -> Result<PathBuf> {
    let path = folder.join(format!("{plan}.jsonl"));
    std::fs::write(&path, serde_json::to_string(plan)? + "\n").context("starting a history")?;
    Ok(path)
}

/// Reads every log in a folder.
pub(super) fn load(folder: &Path) -> Result<Vec<Log>> {
    let mut logs = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "jsonl") {
            logs.push(read(&path).with_context(|| format!("reading {}", path.display()))?);
        }
    }
    logs.sort_by_key(|log| (log.plan.place, log.plan.life));
    Ok(logs)
}

pub(super) fn read(path: &Path) -> Result<Log> {
    let (mut file, mut line) = (BufReader::new(File::open(path)?), Vec::new());
    file.read_until(b'\n', &mut line)?;
    let plan: Plan = serde_json::from_slice(&line)?;
    let mut events = Vec::new();
    loop {
        line.clear();
        file.read_until(b'\n', &mut line)?;
        // A kill may have cut the last line short.
        if !line.ends_with(b"\n") {
            return Ok(Log { max_staleness: plan.settings().max_staleness, plan, events });
        }
        events.push(serde_json::from_slice(&line)?);
    }
}

impl Read {
    pub(super) fn row(&self, key: i64) -> Option<&Account> {
        self.rows.binary_search_by_key(&key, |row| row.id).ok().map(|at| &self.rows[at])
    }
}

impl Scope {
    /// Whether a row with this key may be among those asked for.
    pub(super) fn has_key(&self, key: i64) -> bool {
        !matches!(self, Self::Keys(keys) if !keys.contains(&key))
    }

    pub(super) fn has(&self, row: &Account) -> bool {
        match *self {
            Self::Branch(branch) => row.branch == branch,
            Self::Branches(first, end) => (first..end).contains(&row.branch),
            Self::Keys(_) | Self::All => self.has_key(row.id),
        }
    }
}

impl Recorder {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Ok(Self(File::options().append(true).open(path)?))
    }

    /// Panics if the disk is full, since a history with gaps would prove nothing.
    pub(super) fn record(&self, event: Event) {
        let line = serde_json::to_string(&event).expect("events are plain data") + "\n";
        (&self.0).write_all(line.as_bytes()).expect("room for the history");
    }

    pub(super) fn alarm(&self, what: String) {
        self.record(Event::Alarm { at: now(), what });
    }
}
