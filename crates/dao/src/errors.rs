//! Turns Diesel's errors into Daytank's.

use daytank_model::{Error, ErrorKind};
use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind as Kind, Error as DieselError};

/// What the servers say when they give up on a statement.
const TIMEOUTS: [&str; 5] = [
    "statement timeout",
    "max_statement_time exceeded",
    "maximum statement execution time exceeded",
    "Lock wait timeout",
    "NOWAIT is set",
];

const READ_ONLY: &str = "the database takes no writes";
const OUTDATED: &str = "a migration has outdated a prepared statement";

/// The error for a failed statement.
pub(crate) fn statement_failed(error: DieselError) -> Error {
    let (kind, what) = match &error {
        DieselError::DatabaseError(Kind::ClosedConnection | Kind::UnableToSendCommand, _)
        | DieselError::BrokenTransactionManager => {
            (ErrorKind::Unavailable, "the connection to the database failed")
        }
        DieselError::DatabaseError(Kind::Unknown, cause) if is_lost(&**cause) => {
            (ErrorKind::Unavailable, "the connection to the database failed")
        }
        // No statement of that connection's can be trusted, so it goes the way of a lost one.
        DieselError::DatabaseError(_, cause) if is_stale_plan(&**cause) => {
            (ErrorKind::Unavailable, OUTDATED)
        }
        DieselError::DatabaseError(kind, cause) if refuses_writes(kind, cause.message()) => {
            (ErrorKind::Persistence, READ_ONLY)
        }
        DieselError::DatabaseError(
            Kind::UniqueViolation
            | Kind::ForeignKeyViolation
            | Kind::NotNullViolation
            | Kind::CheckViolation
            | Kind::RestrictViolation
            | Kind::ExclusionViolation,
            _,
        ) => (ErrorKind::Constraint, "the write breaks a constraint"),
        // Each server has its own number for this, and Diesel knows only that of its backend.
        DieselError::DatabaseError(_, cause) if is_failed_check(&**cause) => {
            (ErrorKind::Constraint, "the write breaks a constraint")
        }
        DieselError::DatabaseError(_, cause)
            if TIMEOUTS.iter().any(|sign| cause.message().contains(sign)) =>
        {
            (ErrorKind::Timeout, "the database gave up on a statement")
        }
        // These can quote the value that they choked on, so the cause is left out.
        DieselError::DeserializationError(_) => {
            return Error::new(ErrorKind::Encoding, "a value does not fit its Rust type");
        }
        DieselError::SerializationError(_) => {
            return Error::new(ErrorKind::Encoding, "a value cannot be sent to the database");
        }
        _ => (ErrorKind::Persistence, "the database failed a statement"),
    };
    match without_value(&error.to_string()) {
        Some(cause) => Error::with_cause(kind, what, cause),
        None => Error::with_cause(kind, what, error),
    }
}

/// Whether a write failed because its connection leads to a database that is read-only.
pub(crate) fn is_read_only(error: &Error) -> bool {
    error.to_string().starts_with(READ_ONLY)
}

/// Whether a statement failed because it was made for an older schema.
pub(crate) fn is_outdated(error: &Error) -> bool {
    error.to_string().starts_with(OUTDATED)
}

fn refuses_writes(kind: &Kind, message: &str) -> bool {
    matches!(kind, Kind::ReadOnlyTransaction)
        || ["--read-only", "--super-read-only", "readonly database"]
            .iter()
            .any(|sign| message.contains(sign))
}

fn is_failed_check(cause: &dyn DatabaseErrorInformation) -> bool {
    ["CONSTRAINT `", "Check constraint '"].iter().any(|start| cause.message().starts_with(start))
}

/// PostgreSQL gives a stale plan the state of any feature that it lacks. Diesel also remembers the id
/// of each custom type, which a migration may have made anew.
fn is_stale_plan(cause: &dyn DatabaseErrorInformation) -> bool {
    let message = cause.message().to_lowercase();
    (cause.sqlstate().is_some_and(|state| state.as_str() == "0A000") && message.contains("plan"))
        || message.starts_with("cache lookup failed for type")
}

/// Diesel has no kind for the errors in which MySQL, MariaDB or their drivers report a lost connection.
fn is_lost(cause: &dyn DatabaseErrorInformation) -> bool {
    let starts = [
        "Lost connection to",
        "Server has gone away",
        "MySQL server has gone away",
        "Connection was killed",
        "The client was disconnected by the server",
        "TLS/SSL error",
    ];
    starts.iter().any(|start| cause.message().starts_with(start))
        || cause.sqlstate().is_some_and(|state| state.as_str() == "08S01")
}

/// A message of MySQL's or MariaDB's without the value that it quotes, if it is one that does.
fn without_value(message: &str) -> Option<String> {
    let heads = ["Table has no partition for value", "Foreign key constraint for table"];
    if let Some(head) = heads.iter().find(|head| message.starts_with(**head)) {
        return Some(format!("{head} ***"));
    }
    let (before, rest) = message.split_once(" '")?;
    let after = ["' for key ", "' for column "].iter().filter_map(|end| rest.rfind(end)).max();
    (before == "Duplicate entry" || before.ends_with(" value:"))
        .then(|| format!("{before} ***{}", after.map_or("", |at| &rest[at + 1..])))
}

pub(crate) fn schema_error(message: String) -> Error {
    Error::new(ErrorKind::Schema, message)
}

/// Removes `url`'s password from a driver's message. A driver that misreads a URL can quote any
/// piece of it, so the password's words go too.
pub(crate) fn without_password(message: &str, url: &str) -> String {
    let user_part = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
    let in_authority = user_part.and_then(|(user, _)| user.split_once(':')).map(|(_, rest)| rest);
    let in_options = url.split("password=").skip(1).map(|rest| match rest.strip_prefix('\'') {
        Some(quoted) => quoted.split('\'').next().unwrap_or(quoted),
        None => rest.split(['&', ' ']).next().unwrap_or(rest),
    });
    let mut message = message.trim().to_owned();
    for password in in_authority.into_iter().chain(in_options).filter(|text| !text.is_empty()) {
        let words = password.split(|c: char| !c.is_alphanumeric()).filter(|word| word.len() > 2);
        for secret in std::iter::once(password).chain(words) {
            message = message.replace(secret, "***");
        }
    }
    message
}
