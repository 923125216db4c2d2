use daytank_model::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

use super::{Bytes, Text};

/// Each kind of error, with its name on the wire and its status in the JSON routes.
const KINDS: &[(ErrorKind, &str, u16)] = &[
    (ErrorKind::Persistence, "persistence", 500),
    (ErrorKind::Configuration, "configuration", 500),
    (ErrorKind::InvalidArgument, "invalid_argument", 400),
    (ErrorKind::Unavailable, "unavailable", 503),
    (ErrorKind::Schema, "schema", 500),
    (ErrorKind::Constraint, "constraint", 422),
    (ErrorKind::Encoding, "encoding", 400),
    (ErrorKind::Printing, "printing", 500),
    (ErrorKind::DuplicateKey, "duplicate_key", 500),
    (ErrorKind::Conflict, "conflict", 409),
    (ErrorKind::UnknownOutcome, "unknown_outcome", 502),
    (ErrorKind::Denied, "denied", 403),
    (ErrorKind::Timeout, "timeout", 504),
    (ErrorKind::Cancelled, "cancelled", 503),
    (ErrorKind::Panicked, "panicked", 500),
];

/// An error on its way to a client.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Fault {
    pub(crate) kind: Text,
    pub(crate) message: Text,
    /// For a conflict, the table's position in the batch, and its current row if it has one.
    pub(crate) conflict: Option<(u16, Option<Bytes>)>,
    /// Whether it is in the write's receipt, so that no other attempt can take effect.
    pub(crate) is_final: bool,
}

impl Fault {
    pub(crate) fn new(kind: &str, message: &str) -> Self {
        Self { kind: kind.into(), message: message.into(), conflict: None, is_final: false }
    }

    pub(crate) fn kind(&self) -> ErrorKind {
        self.entry().0
    }

    pub(crate) fn status(&self) -> u16 {
        self.entry().2
    }

    pub(crate) fn to_error(&self) -> Error {
        Error::new(self.kind(), &*self.message)
    }

    /// Whether another server might do better.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self.kind(), ErrorKind::Unavailable | ErrorKind::Timeout)
    }

    fn entry(&self) -> (ErrorKind, &'static str, u16) {
        *KINDS.iter().find(|entry| entry.1 == &*self.kind).unwrap_or(&KINDS[0])
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let entry = KINDS.iter().find(|entry| entry.0 == error.kind());
        Self::new(entry.unwrap_or(&KINDS[0]).1, &error.to_string())
    }
}
