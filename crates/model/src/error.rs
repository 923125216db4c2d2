use std::any::Any;
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

/// The result of a Daytank call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Messages name tables, columns and keys, never passwords or cached values.
///
/// It displays with all of its causes, and so has no `source` for a reporter to print again.
/// [`Error::find_cause`] gives a cause by its type.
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

    /// The first of the underlying errors that is an `E`, such as Diesel's or an `io::Error`.
    pub fn find_cause<E: StdError + 'static>(&self) -> Option<&E> {
        self.causes().find_map(|cause| cause.downcast_ref())
    }

    /// The message followed by every cause, as the error displays.
    pub fn chain(&self) -> String {
        self.to_string()
    }

    fn causes(&self) -> impl Iterator<Item = &(dyn StdError + 'static)> {
        let first = self.0.cause.as_deref().map(|cause| cause as &(dyn StdError + 'static));
        std::iter::successors(first, |&cause| match cause.downcast_ref::<Self>() {
            Some(own) => own.0.cause.as_deref().map(|cause| cause as _),
            None => cause.source(),
        })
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
        f.write_str(&self.0.message)?;
        let mut told = String::new();
        for cause in self.causes().map(ToString::to_string) {
            // Many errors quote their own source.
            if !told.contains(&cause) {
                told = format!("{told}: {cause}");
            }
        }
        f.write_str(&told)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.0.kind)
    }
}

impl StdError for Error {}

impl<R> fmt::Debug for Conflict<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Conflict").field("row_exists", &self.current.is_some()).finish()
    }
}

#[test]
fn each_cause_is_told_once_and_can_be_found() {
    #[derive(Debug)]
    struct Driver(&'static str, std::io::Error);

    impl fmt::Display for Driver {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0)
        }
    }

    impl StdError for Driver {
        fn source(&self) -> Option<&(dyn StdError + 'static)> {
            Some(&self.1)
        }
    }

    for text in ["no write", "no write: disk full"] {
        let driver = Driver(text, std::io::Error::other("disk full"));
        let inner = Error::with_cause(ErrorKind::Persistence, "inner", driver);
        let outer = Error::with_cause(ErrorKind::UnknownOutcome, "outer", inner);
        let report = std::iter::successors(Some(&outer as &dyn StdError), |&it| it.source());
        let report = Vec::from_iter(report.map(ToString::to_string)).join(": ");
        for told in [report, outer.to_string(), outer.chain()] {
            assert_eq!(told, "outer: inner: no write: disk full");
        }
        assert_eq!(outer.find_cause::<std::io::Error>().unwrap().to_string(), "disk full");
    }
}
