//! What a run must exercise, and the faults that it must suffer.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub(super) enum Mechanism {
    Hit,
    Miss,
    Eviction,
    RowFromSnapshot,
    View,
    DerivedValue,
    Step,
    Sync,
    QueryHit,
    NarrowedQuery,
    /// A hit that only `serve_stale_for` allows.
    StaleHit,
    /// A commit of plain Diesel in a process that has a cache.
    OwnDieselCommit,
    CommitThroughPgBouncer,
    UnknownOutcome,
    ObjectHit,
    ObjectFromStore,
    /// An object that another process put in the shared set.
    SharedObject,
    /// An object that an earlier owner left in the owned set.
    InheritedObject,
    /// `health` said that an object cache was not current.
    ObjectsUnhealthy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub(super) enum Fault {
    Kill,
    Pause,
    CutConnections,
    StallOpenConnections,
    StallAllConnections,
    LoseReplies,
    RestartDatabase,
    CrashDatabase,
    HoldWriteLock,
    DropTriggers,
    AddAndDropColumn,
    RebuildTable,
}

impl Mechanism {
    pub(super) const EVERYWHERE: &[Self] = &[
        Self::Hit,
        Self::Miss,
        Self::Eviction,
        Self::RowFromSnapshot,
        Self::View,
        Self::DerivedValue,
        Self::Step,
        Self::Sync,
        Self::QueryHit,
        Self::NarrowedQuery,
        Self::OwnDieselCommit,
        Self::UnknownOutcome,
        Self::ObjectHit,
        Self::ObjectFromStore,
        Self::SharedObject,
        Self::InheritedObject,
    ];
    /// These take an outage, which the readers of an SQLite file never have.
    pub(super) const ON_A_SERVER: &[Self] = &[Self::StaleHit, Self::ObjectsUnhealthy];

    /// The fault that brings it about, if it may take one. A new process draws new settings.
    pub(super) fn cause(self) -> Option<Fault> {
        match self {
            Self::RowFromSnapshot | Self::Eviction => Some(Fault::Kill),
            Self::StaleHit | Self::ObjectsUnhealthy => Some(Fault::CutConnections),
            Self::UnknownOutcome => Some(Fault::LoseReplies),
            _ => None,
        }
    }
}
