use std::any::Any;
use std::sync::Weak;
use std::time::Duration;

use super::own_commit::CommitListener;
use crate::{Error, Result};

/// Stands, among the tables that a query read, for those that cannot be named.
#[doc(hidden)]
pub const ANY_TABLE: &str = "\0";

/// Tells a process which tables have changed. One poll serves all of them.
pub trait ChangeFeed: Send + Sync + 'static {
    /// How each subscription stands, in the order given. The cursors returned must cover every
    /// commit that finished before the call began.
    fn poll(&self, subscriptions: &[Subscription]) -> Result<Vec<FeedStatus>>;

    /// Does a little housekeeping, such as pruning a log, and says how long it can wait for more.
    fn maintain(&self) -> Result<Duration> {
        Ok(Duration::from_secs(3600))
    }

    /// Says that a poll is coming, so that the feed can start to connect. It must not wait.
    #[doc(hidden)]
    fn prepare(&self) {}

    /// Fixes one moment of the source, which has every commit that finished before the call began.
    /// `None` means that the source cannot do that.
    #[doc(hidden)]
    fn freeze(&self, _subscriptions: &[Subscription]) -> Result<Option<Frozen>> {
        Ok(None)
    }

    /// Has `listener` hear of this process's commits without a poll, where the feed knows of them.
    #[doc(hidden)]
    fn report_own_commits(&self, _listener: Weak<dyn CommitListener>) {}
}

/// Tells one table cache which of its keys have changed.
pub trait KeyFeed<K>: Send + Sync + 'static {
    /// The name to subscribe to at the [`ChangeFeed`].
    fn topic(&self) -> &str;

    /// The keys that changed between two cursors, old and new ones alike. `None` means that any key
    /// may have: there are more than `limit`, or the feed cannot tell.
    fn changed_keys(&self, from: &Cursor, to: &Cursor, limit: usize) -> Result<Option<Vec<K>>>;

    /// [`KeyFeed::changed_keys`], by the reader of a [`Frozen`] moment.
    #[doc(hidden)]
    fn frozen_keys(
        &self,
        _reader: &mut dyn Any,
        (from, to): (&Cursor, &Cursor),
        limit: usize,
    ) -> Result<Option<Vec<K>>> {
        self.changed_keys(from, to, limit)
    }

    /// Why this cache's rows can change with no write that the feed reports, if they can. See
    /// [`FeedStatus::Incomplete`].
    #[doc(hidden)]
    fn blind_spot(&self) -> Option<String> {
        None
    }
}

/// One moment of a source, which lasts until this is dropped.
#[doc(hidden)]
#[derive(Debug)]
pub struct Frozen {
    /// How each subscription stands. These cover every commit in the moment, and perhaps later ones.
    pub statuses: Vec<FeedStatus>,
    /// For each, a cursor that covers nothing beyond the moment, if the feed has one. That of any
    /// earlier poll will do in its place.
    pub reached: Vec<Option<Cursor>>,
    /// What the feed's own sources read the moment with.
    pub reader: Box<dyn Any>,
}

/// A position in a change feed. Only the feed that made it reads it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cursor(String);

/// A topic, and how far its reader has got.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Subscription {
    /// What is being followed.
    pub topic: String,
    /// The last cursor taken, or `None` at the start.
    pub cursor: Option<Cursor>,
}

/// How a subscription stands after a poll.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum FeedStatus {
    /// Nothing changed up to this cursor.
    Unchanged(Cursor),
    /// Some rows changed up to this cursor.
    Changed(Cursor),
    /// These keys changed up to this cursor. They are packed one after another by the row's codec.
    ChangedKeys(Cursor, Vec<u8>),
    /// The feed cannot account for the time up to this cursor, so anything may have changed.
    Restarted(Cursor),
    /// Changes are not being recorded.
    Broken(Error),
    /// The feed reports this, but answers can also change in ways that it cannot see, for the reason
    /// given. A cache then keeps nothing for longer than its `max_staleness`.
    #[doc(hidden)]
    Incomplete(Box<FeedStatus>, String),
}

impl FeedStatus {
    /// The cursor that it leads to, if the feed can account for every change on the way.
    #[doc(hidden)]
    pub fn followed_to(&self) -> Option<&Cursor> {
        match self {
            Self::Unchanged(to) | Self::Changed(to) | Self::ChangedKeys(to, _) => Some(to),
            _ => None,
        }
    }
}

impl Cursor {
    /// A cursor with this text.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// The cursor's text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Subscription {
    /// A subscription to `topic` that has read up to `cursor`.
    pub fn new(topic: impl Into<String>, cursor: Option<Cursor>) -> Self {
        Self { topic: topic.into(), cursor }
    }
}
