//! Turns Diesel's errors into Daytank's.

use daytank_model::{Error, ErrorKind};
use diesel::result::{DatabaseErrorKind as Kind, Error as DieselError};

/// The error for a failed statement.
pub(crate) fn statement_failed(error: DieselError) -> Error {
    let (kind, what) = match &error {
        DieselError::DatabaseError(Kind::ClosedConnection | Kind::UnableToSendCommand, _)
        | DieselError::BrokenTransactionManager => {
            (ErrorKind::Unavailable, "the connection to the database failed")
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
        DieselError::DatabaseError(_, cause) if cause.message().contains("statement timeout") => {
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
    Error::with_cause(kind, what, error)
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
