//! The messages between a client and a server: one byte of version, and then bincode.
//!
//! Rows, keys and index values travel as bytes from the model's own codec, packed one after
//! another. A topic names a table and the row type that those bytes are of.

mod fault;
mod fields;
mod format;
#[cfg(test)]
mod fuzz;
mod topic;

use bincode::config::standard;
use daytank_model::{Error, ErrorKind, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::fault::Fault;
use self::fields::at_most;
pub(crate) use self::fields::{Bytes, Text};
pub(crate) use self::format::Format;
pub(crate) use self::topic::Model;
use crate::limits::{BATCH, TABLES};

pub(crate) const PATH: &str = "/v1/call";
pub(crate) const CONTENT_TYPE: &str = "application/x-daytank";
/// Receipts store a digest and an [`Outcome`] under this version too.
const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    /// Lets the server leave the sender's own writes out of its news.
    pub(crate) client: u64,
    /// The server run that is known to show all that the sender has seen. Any other syncs first.
    pub(crate) trusted: Option<u64>,
    /// Each topic that the sender follows, with its cursor.
    #[serde(deserialize_with = "at_most::<_, _, TABLES>")]
    pub(crate) following: Vec<(Text, Option<Text>)>,
    pub(crate) call: Call,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Call {
    Describe {
        topic: Text,
    },
    Read {
        topic: Text,
        max_staleness_micros: u64,
        read: Read,
    },
    /// Waits up to this long for news.
    Listen {
        millis: u64,
    },
    /// Asks for news of every commit so far.
    Sync,
    Query {
        name: Text,
        max_staleness_micros: u64,
        input: Bytes,
    },
    Batch {
        attempt: Attempt,
        batch: Batch,
    },
    Operation {
        attempt: Attempt,
        name: Text,
        input: Bytes,
    },
    /// Has the server keep a view for this client, in place of its last. The news covers all of it.
    /// The first release's servers refuse this call and the next as damaged.
    Pin {
        pin: u64,
    },
    /// Rows from that view.
    ReadPinned {
        pin: u64,
        topic: Text,
        keys: Bytes,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Read {
    Keys(Bytes),
    /// Keys, from the database itself.
    Current(Bytes),
    Index(Bytes),
    Split {
        order: Order,
        after: Option<Bytes>,
        rows: u64,
    },
    Range {
        order: Order,
        after: Option<Bytes>,
        through: Option<Bytes>,
        outlines: bool,
    },
    Estimate,
}

/// Which order of keys a range is in. Every server can answer in either, so a client keeps to one.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Rust's, which a server with every row can answer from memory.
    Rust,
    Database,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Attempt {
    /// The same in every attempt at one write.
    pub(crate) receipt: u128,
    /// Tells apart two requests that were given one receipt by mistake.
    pub(crate) digest: u64,
    /// Whether an earlier attempt may have arrived, or may yet.
    pub(crate) is_repeat: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Batch {
    #[serde(deserialize_with = "at_most::<_, _, TABLES>")]
    pub(crate) topics: Vec<Text>,
    /// Each write's position in `topics`, and its row or key. Each may follow an `Expect`.
    #[serde(deserialize_with = "at_most::<_, _, { 2 * BATCH }>")]
    pub(crate) steps: Vec<(u16, Verb, Bytes)>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verb {
    /// A conflict unless the row is stored exactly like this.
    Expect,
    Insert,
    Save,
    Upsert,
    Remove,
    RemoveUnchanged,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Reply {
    /// This run of the server, unless it could not sync.
    pub(crate) server: Option<u64>,
    /// One for each topic followed, or none.
    #[serde(deserialize_with = "at_most::<_, _, TABLES>")]
    pub(crate) news: Vec<News>,
    pub(crate) outcome: Outcome,
}

pub(crate) type Outcome = Result<Answer, Fault>;

#[derive(Serialize, Deserialize)]
pub(crate) enum Answer {
    Nothing,
    Table {
        order: Order,
        source: u64,
    },
    /// Rows, a key or a value, according to the call.
    Bytes(Bytes),
    /// Keys, and as many index values for each as the row has indexes.
    Outlines(Bytes, Bytes),
    Count(u64),
    /// One for each topic of a batch.
    Written(#[serde(deserialize_with = "at_most::<_, _, TABLES>")] Vec<Written>),
    /// For each topic followed, why the view lacks it, if it does.
    Pinned(#[serde(deserialize_with = "at_most::<_, _, TABLES>")] Vec<Option<Fault>>),
    /// A table whose key or an index the database compares unlike Rust. The first release's clients
    /// would get those wrong, and refuse this as damaged.
    InexactTable {
        order: Order,
        source: u64,
        inexact: Inexact,
    },
}

/// What only the database can compare.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inexact {
    pub(crate) key: bool,
    /// Whether Rust cannot even tell which key is stored.
    pub(crate) stored_key: bool,
    pub(crate) some_index: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Written {
    pub(crate) stored: Bytes,
    pub(crate) removed: u64,
    /// The rows of the written keys as they were committed, and the keys that have none.
    pub(crate) present: Bytes,
    pub(crate) absent: Bytes,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct News {
    pub(crate) changes: Changes,
    /// Up to when the changes are complete, counted from the request's arrival. No clock is shared.
    pub(crate) confirmed_micros: i64,
    pub(crate) problem: Option<Fault>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Changes {
    /// Nothing can be said this time.
    Unknown,
    /// These keys changed. With `more`, others did too, and did not fit.
    Keys { cursor: Text, keys: Bytes, more: bool },
    /// The sender is too far behind, and must drop the table.
    Restarted { cursor: Text },
    /// Changes are not being recorded.
    Broken(Fault),
}

pub(crate) fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(256);
    bytes.push(VERSION);
    bincode::serde::encode_into_std_write(message, &mut bytes, standard()).map_err(|cause| {
        Error::with_cause(ErrorKind::Encoding, "a message cannot be encoded", cause)
    })?;
    Ok(bytes)
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let fault = match bytes.split_first() {
        Some((&VERSION, rest)) => {
            match bincode::serde::borrow_decode_from_slice(rest, standard()) {
                Ok((message, length)) if length == rest.len() => return Ok(message),
                _ => "is damaged, or past a limit",
            }
        }
        _ => "is in a format that this version of Daytank does not know",
    };
    Err(Error::new(ErrorKind::Encoding, format!("a message {fault}")))
}

impl Attempt {
    /// The first attempt at a new write.
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            receipt: u128::from(unique()?) << 64 | u128::from(unique()?),
            digest: 0,
            is_repeat: false,
        })
    }
}

impl Verb {
    /// Whether its row may stand for one that is stored.
    pub(crate) fn is_edit(self) -> bool {
        matches!(self, Self::Save | Self::Upsert | Self::RemoveUnchanged)
    }
}

impl Answer {
    pub(crate) fn written(&self) -> &[Written] {
        if let Self::Written(written) = self { written } else { &[] }
    }
}

impl Batch {
    /// Adds a step, and returns its table's position.
    pub(crate) fn push(&mut self, topic: &str, verb: Verb, value: Bytes) -> Result<usize> {
        let at =
            self.topics.iter().position(|known| &**known == topic).unwrap_or(self.topics.len());
        if at == TABLES {
            return Err(Error::new(
                ErrorKind::InvalidArgument,
                format!("a batch may write {TABLES} tables at most"),
            ));
        } else if at == self.topics.len() {
            self.topics.push(topic.into());
        }
        self.steps.push((at as u16, verb, value));
        Ok(at)
    }
}

/// A number that no other process will pick.
pub(crate) fn unique() -> Result<u64> {
    getrandom::u64().map_err(|cause| {
        Error::new(ErrorKind::Unavailable, format!("cannot get a random number: {cause}"))
    })
}
