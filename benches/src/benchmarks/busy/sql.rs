//! The indexed SQL that ranges and derived values are compared with.

use anyhow::Result;
use diesel::prelude::*;
use diesel::sql_types::BigInt;

use crate::connection::{AnyConnection, with_diesel};
use crate::data::{Position, positions};

/// The ten rows of the same account that follow this one.
pub(super) fn page_after(connection: &mut AnyConnection, row: &Position) -> Result<Vec<Position>> {
    let later = positions::account.eq(&row.account).and(positions::id.gt(row.id));
    let query = positions::table.filter(later).order(positions::id).limit(10);
    Ok(with_diesel!(connection, |it| query.load(it))?)
}

pub(super) fn total(connection: &mut AnyConnection, account: &str) -> Result<i64> {
    let integer = if connection.backend().is_mysql_like() { "SIGNED" } else { "BIGINT" };
    let sum = diesel::dsl::sql::<BigInt>(&format!("CAST(sum(amount) AS {integer})"));
    let query = positions::table.filter(positions::account.eq(account)).select(sum);
    Ok(with_diesel!(connection, |it| query.get_result(it))?)
}
