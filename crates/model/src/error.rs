use std::any::Any;
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

/// The result of a Daytank call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Messages name tables, columns and keys, never passwords or cached values.
///
/// Cloning is cheap, so that callers who share one query can share its failure.
#[derive(Clone)]
pub struct Error(Arc<Details>);

/// The class of an [`Error`], for callers that react to some failures and not to others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is wrong, unknown, or at odds with another.
    Configuration,
    /// The caller passed something that cannot be used.
    InvalidArgument,
    /// The database or store refused or failed a statement.
    Persistence,
    /// The database or store cannot be reached, or no connection came free in time.
    Unavailable,
    /// A table, column or trigger is missing, or is not what the model says.
    Schema,
    /// A write broke a unique, foreign-key, check or not-null constraint.
    Constraint,
    /// A value could not be encoded or decoded.
    Encoding,
    /// Statistics could not be written out.
    Printing,
    /// Two rows have the same cache key.
    DuplicateKey,
    /// The row changed since it was read. [`Error::conflict`] has the current row.
    Conflict,
    /// The connection failed during a commit, which may or may not have taken effect.
    UnknownOutcome,
    /// A server refused the token, or the token does not allow the call.
    Denied,
    /// A wait ran out of time.
    Timeout,
    /// The work was stopped by a `clear`, or because the cache was dropped.
    Cancelled,
    /// The code that was producing this answer panicked on another thread.
    Panicked,
}

/// What a stale write ran into.
pub struct Conflict<R> {
    current: Option<Arc<R>>,
}

struct Details {
    kind: ErrorKind,
    message: String,
    cause: Option<Box<dyn StdError + Send + Sync>>,
    conflict: Option<Box<dyn Any + Send + Sync>>,
}

impl Error {
    /// An error with no underlying cause.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), cause: None, conflict: None }))
    }

    /// An error that displays as `message: cause`.
    pub fn with_cause(
        kind: ErrorKind,
        message: impl Into<String>,
        cause: impl Into<Box<dyn StdError + Send + Sync>>,
    ) -> Self {
        let cause = Some(cause.into());
        Self(Arc::new(Details { kind, message: message.into(), cause, conflict: None }))
    }

    /// An [`ErrorKind::Conflict`] that carries the row as the database has it now.
    pub fn with_conflict<R: Send + Sync + 'static>(
        message: impl Into<String>,
        current: Option<Arc<R>>,
    ) -> Self {
        Self(Arc::new(Details {
            kind: ErrorKind::Conflict,
            message: message.into(),
            cause: None,
            conflict: Some(Box::new(Conflict { current })),
        }))
    }

    /// An [`ErrorKind::DuplicateKey`] that names the table and the key.
    pub fn duplicate_key(table: &str, key: &dyn fmt::Debug) -> Self {
        let message = format!("the table {table:?} has more than one row with the key {key:?}");
        Self::new(ErrorKind::DuplicateKey, message)
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The conflict, if this error is a stale write of an `R`.
    pub fn conflict<R: 'static>(&self) -> Option<&Conflict<R>> {
        self.0.conflict.as_ref()?.downcast_ref()
    }

    /// The message followed by every cause, on one line.
    pub fn chain(&self) -> String {
        let mut text = self.to_string();
        for cause in std::iter::successors(self.source(), |&cause| cause.source()) {
            let cause = cause.to_string();
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        text
    }
}

impl<R> Conflict<R> {
    /// The row as the database has it now, or `None` if it is gone.
    pub fn current(&self) -> Option<&Arc<R>> {
        self.current.as_ref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.cause {
            Some(cause) => write!(f, "{}: {cause}", self.0.message),
            None => f.write_str(&self.0.message),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.chain())
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.cause.as_deref().map(|cause| cause as _)
    }
}

impl<R> fmt::Debug for Conflict<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Conflict").field("row_exists", &self.current.is_some()).finish()
    }
}
