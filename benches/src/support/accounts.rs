//! A small table of balances, and a server for it.

use std::collections::BTreeMap;

use anyhow::Result;
use daytank::{Cached, Daytank};
use diesel::prelude::*;
use serde::{Deserialize, Serialize};

use crate::connection::{AnyConnection, with_diesel};

#[expect(missing_docs, reason = "Diesel writes this module")]
mod schema {
    diesel::table! { accounts (id) { id -> BigInt, balance -> BigInt, version -> BigInt } }
}
pub use schema::accounts;

/// A row of `accounts`.
#[derive(Cached, Clone, Debug, Deserialize, PartialEq, Queryable, Serialize)]
pub struct Account {
    /// From 1 to the number of accounts.
    pub id: i64,
    /// Zero at first.
    pub balance: i64,
    /// Raised by each write.
    #[daytank(version)]
    pub version: i64,
}

/// Makes the table anew, with its triggers and with `count` accounts that hold nothing.
pub fn create(url: &str, count: u32) -> Result<()> {
    // Opened first, it gives a new SQLite file its write-ahead log.
    let cache = Daytank::open(url)?;
    let mut connection = AnyConnection::open(url)?;
    let key =
        if connection.backend() == daytank_testkit::Backend::Sqlite { "INTEGER" } else { "BIGINT" };
    connection.execute("DROP TABLE IF EXISTS accounts")?;
    connection.execute(&format!(
        "CREATE TABLE accounts \
         (id {key} PRIMARY KEY, balance BIGINT NOT NULL, version BIGINT NOT NULL)"
    ))?;
    connection.transaction(|connection| {
        (1..=count).step_by(ROWS_PER_INSERT as usize).try_for_each(|first| {
            let keys = first..=count.min(first.saturating_add(ROWS_PER_INSERT - 1));
            let rows: Vec<_> = keys.map(|id| format!("({id}, 0, 1)")).collect();
            connection.execute(&format!("INSERT INTO accounts VALUES {}", rows.join(", ")))
        })
    })?;
    Ok(cache.install_triggers::<Account>()?)
}

/// Each account's balance, read with plain SQL.
pub fn balances(url: &str) -> Result<BTreeMap<i64, i64>> {
    let query = accounts::table.select((accounts::id, accounts::balance));
    let rows = with_diesel!(&mut AnyConnection::open(url)?, |it| query.load::<(i64, i64)>(it))?;
    Ok(rows.into_iter().collect())
}

/// Starts a server that has every account in memory, and lets the token's holders read and write.
#[cfg(feature = "remote")]
pub fn serve(
    url: &str,
    address: std::net::SocketAddr,
    token: &str,
) -> Result<daytank::RunningServer> {
    let cache = Daytank::open(url)?;
    let table = cache.table::<Account>().loading(daytank::Loading::Full).watch().build()?;
    let server = cache.server().table(&table).token(token, daytank::Access::ReadWrite).build()?;
    Ok(server.listen(address)?)
}

const ROWS_PER_INSERT: u32 = 5000;
