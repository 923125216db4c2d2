//! Accounts and their owners, and another process that moves money between them.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use daytank::{Cached, Daytank};
use daytank_testkit::Backend;
use diesel::prelude::*;

use crate::child;
use crate::connection::{AnyConnection, with_diesel};

const TRANSFERS_PER_SECOND: u32 = 100;

diesel::table! { accounts (id) { id -> BigInt, owner -> Text, balance -> BigInt, version -> BigInt } }
diesel::table! { owners (name) { name -> Text, city -> Text } }
diesel::allow_tables_to_appear_in_same_query!(accounts, owners);

#[derive(Cached, Debug, PartialEq, Queryable)]
pub(super) struct Account {
    id: i64,
    #[daytank(index)]
    owner: String,
    balance: i64,
    #[daytank(version)]
    version: i64,
}

#[derive(Cached, Debug, PartialEq, Queryable)]
#[diesel(primary_key(name))]
pub(super) struct Owner {
    name: String,
    city: String,
}

/// The other process. It uses plain Diesel, and ends when its input does.
#[derive(Debug, clap::Args)]
pub struct WriterArgs {
    url: String,
    rows: u32,
}

/// Makes the tables and their triggers. The owners are `owner0` and up.
pub(super) fn create(cache: &Daytank, url: &str, rows: u32, owners: u32) -> Result<()> {
    let mut connection = AnyConnection::open(url)?;
    let backend = connection.backend();
    let key = if backend == Backend::Sqlite { "INTEGER" } else { "BIGINT" };
    let upto = |end| {
        format!(
            "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {end})"
        )
    };
    connection.execute(&format!(
        "CREATE TABLE owners (name VARCHAR(20) PRIMARY KEY, city VARCHAR(20) NOT NULL); \
         CREATE TABLE accounts (id {key} PRIMARY KEY, owner VARCHAR(20) NOT NULL, \
           balance BIGINT NOT NULL, version BIGINT NOT NULL); \
         INSERT INTO owners {} SELECT 'owner' || i, 'city' || (i % 50) FROM n; \
         INSERT INTO accounts {} SELECT i, 'owner' || (i % {owners}), (i % 10007) * 7919 % 10007, 1 FROM n; \
         CREATE INDEX accounts_owner ON accounts (owner)",
        upto(owners),
        upto(rows),
    ))?;
    if !backend.is_mysql_like() {
        connection.execute("ANALYZE")?;
    }
    cache.install_triggers::<Account>()?;
    Ok(cache.install_triggers::<Owner>()?)
}

/// Runs `work` while the other process writes. Also gives the transfers that it made a second.
pub(super) fn while_busy<T>(
    url: &str,
    rows: u32,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, f64)> {
    let mut process = child::command(&["queries-writer", url, &rows.to_string()])?
        .stdin(Stdio::piped())
        .spawn()?;
    let mut lines =
        BufReader::new(process.stdout.take().context("the writer has no output")?).lines();
    let outcome = lines.next().context("the writer did not start").and_then(|_| work());
    // This closes its input first.
    let status = process.wait()?;
    ensure!(status.success(), "the writer failed: {status}");
    Ok((outcome?, lines.next().context("the writer did not report")??.parse()?))
}

impl WriterArgs {
    pub(crate) fn run(&self) -> Result<()> {
        let mut connection = AnyConnection::open(&self.url)?;
        let is_over = Arc::new(AtomicBool::new(false));
        let end = is_over.clone();
        std::thread::spawn(move || {
            std::io::stdin().lines().for_each(drop);
            end.store(true, Relaxed);
        });
        writeln!(std::io::stdout(), "ready")?;
        let (start, mut transfers) = (Instant::now(), 0);
        while !is_over.load(Relaxed) {
            connection.transaction(|connection| {
                [-10, 10].into_iter().try_for_each(|amount| self.add(connection, amount))
            })?;
            transfers += 1;
            let due = Duration::from_secs(transfers) / TRANSFERS_PER_SECOND;
            std::thread::sleep(due.saturating_sub(start.elapsed()));
        }
        child::answer(&(transfers as f64 / start.elapsed().as_secs_f64()))
    }

    fn add(&self, connection: &mut AnyConnection, amount: i64) -> Result<()> {
        use accounts::{balance, version};
        let account = accounts::table.find(fastrand::i64(0..self.rows.into()));
        let update =
            diesel::update(account).set((balance.eq(balance + amount), version.eq(version + 1)));
        ensure!(with_diesel!(connection, |it| update.execute(it))? == 1, "an account is missing");
        Ok(())
    }
}
