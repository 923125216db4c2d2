//! Writers that use plain Diesel, with each database's default durability, and know of no cache.

use std::io::BufReader;
use std::sync::Barrier;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use daytank_testkit::{Backend, TestDatabase};
use diesel::prelude::*;
use serde::{Deserialize, Serialize};

use crate::child;
use crate::connection::{AnyConnection, with_diesel};
use crate::data::positions;
use crate::rounds::{joined, on_threads};

/// The other process, which updates random rows at a steady pace and reports each commit.
#[derive(Debug, clap::Args)]
pub struct PacedArgs {
    url: String,
    rows: u32,
    writes: u32,
}

#[derive(Deserialize, Serialize)]
pub(super) struct Commit {
    pub(super) key: i64,
    pub(super) version: i64,
    /// By the wall clock, the only one that two processes can compare.
    pub(super) time: SystemTime,
}

const WRITES_PER_SECOND: u32 = 200;

/// Runs the other process, while `follow` receives its commits.
pub(super) fn paced<T>(
    args: &super::Args,
    url: &str,
    follow: impl FnOnce(&Receiver<Commit>) -> Result<T>,
) -> Result<T> {
    let arguments = ["paced-writer", url, &args.rows.to_string(), &args.writes.to_string()];
    let mut process = child::command(&arguments)?.spawn()?;
    let output = BufReader::new(process.stdout.take().context("the writer has no output")?);
    let (sender, commits) = mpsc::channel();
    thread::scope(|scope| {
        let relay = scope.spawn(move || {
            let mut commits = serde_json::Deserializer::from_reader(output).into_iter();
            commits.try_for_each(|commit| Ok(sender.send(commit?)?))
        });
        let followed = follow(&commits);
        let status = process.wait()?;
        ensure!(status.success(), "the writer failed: {status}");
        joined(relay).and(followed)
    })
}

/// Single-row updates a second, at full speed.
pub(super) fn throughput(database: &TestDatabase, rows: u32) -> Result<f64> {
    let writers = match database.backend() {
        // It admits one writer at a time, so more would only measure their waiting.
        Backend::Sqlite => 1,
        // Enough to share each flush of the log, and so keep the processors busy.
        Backend::Postgres | Backend::Mariadb | Backend::Mysql => 16,
    };
    let ready = Barrier::new(writers);
    let rates = on_threads(writers, |_| {
        // A pool's connections live far longer than a round, so their first statements are not timed.
        let connection = AnyConnection::open(database.url()).and_then(|mut connection| {
            (0..10).try_for_each(|_| update(&mut connection, fastrand::i64(1..=rows.into())))?;
            Ok(connection)
        });
        ready.wait();
        let mut connection = connection?;
        let (start, mut updates) = (Instant::now(), 0);
        while start.elapsed() < Duration::from_secs(1) {
            update(&mut connection, fastrand::i64(1..=rows.into()))?;
            updates += 1;
        }
        Ok(f64::from(updates) / start.elapsed().as_secs_f64())
    })?;
    Ok(rates.into_iter().sum())
}

/// The seconds that one statement takes to update every row. Each round starts from a clean table.
pub(super) fn bulk(database: &TestDatabase, rows: u32) -> Result<f64> {
    use positions::{amount, version};
    ["VACUUM positions", "CHECKPOINT"].iter().for_each(|step| database.execute(step));
    let mut connection = AnyConnection::open(database.url())?;
    let statement =
        diesel::update(positions::table).set((amount.eq(amount + 10), version.eq(version + 1)));
    let start = Instant::now();
    let changed = with_diesel!(&mut connection, |connection| statement.execute(connection))?;
    ensure!(changed == rows as usize, "the update of {rows} rows changed {changed}");
    Ok(start.elapsed().as_secs_f64())
}

impl PacedArgs {
    pub(crate) fn run(&self) -> Result<()> {
        let mut connection = AnyConnection::open(&self.url)?;
        let start = Instant::now();
        for write in 0..self.writes {
            let due = Duration::from_secs(write.into()) / WRITES_PER_SECOND;
            thread::sleep(due.saturating_sub(start.elapsed()));
            let key = fastrand::i64(1..=self.rows.into());
            update(&mut connection, key)?;
            let time = SystemTime::now();
            let version = positions::table.find(key).select(positions::version);
            let version = with_diesel!(&mut connection, |it| version.get_result(it))?;
            child::answer(&Commit { key, version, time })?;
        }
        Ok(())
    }
}

fn update(connection: &mut AnyConnection, key: i64) -> Result<()> {
    use positions::{amount, version};
    let change = (amount.eq(amount + 10), version.eq(version + 1));
    let statement = diesel::update(positions::table.find(key)).set(change);
    let changed = with_diesel!(connection, |connection| statement.execute(connection))?;
    ensure!(changed == 1, "the update of row {key} changed {changed} rows");
    Ok(())
}
