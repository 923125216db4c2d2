//! Reading many rows with a binary `COPY`, which spares libpq storing each field and handing it over
//! in three calls.
//!
//! `COPY` binds no values and names no types. So it is used only where the values are safe to spell
//! out, and its statement checks the types itself.

use std::cell::RefCell;
use std::io;

use daytank_model::{Error, ErrorKind, Result};
use diesel::deserialize::{self, FromSqlRow};
use diesel::pg::{CopyTarget, Pg};
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::result::Error as DieselError;
use diesel::row::Row;
use diesel::sql_types::{Integer, Untyped};
use diesel::{AppearsOnTable, Expression, PgConnection, QueryResult, Selectable};

use super::binds::literals;
use crate::dialect::FromRow;
use crate::errors::statement_failed;
use crate::sql::text_of;

thread_local! {
    /// The statement that this thread is sending. Diesel takes a type where we have only text.
    static SELECT: RefCell<String> = const { RefCell::new(String::new()) };
}

diesel::table! { nowhere (id) { id -> Integer } }

/// Stands for the text in [`SELECT`].
struct Select;

/// A row, or the reason that it cannot be read.
struct Copied<T>(Result<T>);

/// The statement with its values spelt out, if all of them can be.
pub(super) fn spelt_out(select: &dyn QueryFragment<Pg>) -> Option<String> {
    let (text, values) = (text_of(select).ok()?, literals(select)?);
    // A dollar sign in a name or a string could not be told from a placeholder.
    if text.matches('$').count() != values.len() {
        return None;
    }
    let mut pieces = text.split('$');
    let head = pieces.next()?.to_owned();
    pieces.zip(values).zip(1_usize..).try_fold(head, |done, ((piece, value), number)| {
        Some(done + &value + piece.strip_prefix(&number.to_string())?)
    })
}

/// Runs a `SELECT`, and reads each row as it arrives.
pub(super) fn rows<T: FromRow<Pg> + 'static>(
    conn: &mut PgConnection,
    select: &str,
) -> Result<impl Iterator<Item = Result<T>>> {
    SELECT.set(format!("({select})"));
    let rows = diesel::copy_to(Select).load::<Copied<T>, _>(conn);
    SELECT.take();
    Ok(rows.map_err(failed)?.map(|row| row.map_err(failed)?.0))
}

/// Diesel reports whatever goes wrong after the start as a value that cannot be read.
fn failed(error: DieselError) -> Error {
    let DieselError::DeserializationError(cause) = error else { return statement_failed(error) };
    let lost = |cause: String| {
        Error::with_cause(ErrorKind::Unavailable, "the connection to the database failed", cause)
    };
    match cause.downcast::<io::Error>().map(|cause| cause.downcast::<DieselError>()) {
        Ok(Ok(refusal @ DieselError::DatabaseError(..))) => statement_failed(refusal),
        Ok(Ok(cause)) => lost(cause.to_string()),
        Ok(Err(cause)) => lost(cause.to_string()),
        Err(cause) => lost(cause.to_string()),
    }
}

impl CopyTarget for Select {
    type Table = nowhere::table;
    type SqlType = Integer;

    fn walk_target(mut out: AstPass<'_, '_, Pg>) -> QueryResult<()> {
        SELECT.with_borrow(|select| out.push_sql(select));
        Ok(())
    }
}

impl Expression for Select {
    type SqlType = Untyped;
}

impl AppearsOnTable<nowhere::table> for Select {}

impl<T> Selectable<Pg> for Copied<T> {
    type SelectExpression = Select;

    fn construct_selection() -> Select {
        Select
    }
}

impl<T: FromRow<Pg>> FromSqlRow<Untyped, Pg> for Copied<T> {
    #[inline]
    fn build_from_row<'r>(row: &impl Row<'r, Pg>) -> deserialize::Result<Self> {
        Ok(Self(T::from_row(row)))
    }
}

#[test]
fn only_values_that_need_no_escaping_are_spelt_out() {
    use crate::sql::Sql;

    let many = Sql::<Pg>::new("").list(" ", -1..10_i64, Sql::bind);
    let expected = Vec::from_iter((-1..10).map(|n| format!("CAST({n} AS pg_catalog.int8)")));
    assert_eq!(spelt_out(&many), Some(expected.join(" ")));
    assert_eq!(spelt_out(&Sql::<Pg>::new("name = ").bind("text")), None);
    assert_eq!(spelt_out(&Sql::<Pg>::new("\"a$1\" = ").bind(5_i64)), None);
}
