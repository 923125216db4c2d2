//! Another process that moves amounts between random rows, and knows of no cache.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use daytank_testkit::Backend;

use super::child;
use super::connection::AnyConnection;

/// The pace that the process keeps, if the database lets it.
pub const PER_SECOND: u32 = 1000;

/// The arguments of that process, which ends with its input.
#[derive(Debug, clap::Args)]
pub struct Args {
    url: String,
    table: String,
    #[arg(value_parser = clap::value_parser!(u32).range(2..))]
    rows: u32,
}

/// Runs `work` while transfers go on between the rows of `table`, whose keys run from 1 to `rows`.
/// Gives its result, and the transfers made in a second.
pub fn during<T>(
    url: &str,
    table: &str,
    rows: u32,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, f64)> {
    let mut command = child::command(&["transfers", url, table, &rows.to_string()])?;
    let mut process = command.stdin(Stdio::piped()).spawn().context("starting the transfers")?;
    let mut lines = BufReader::new(process.stdout.take().context("no output")?).lines();
    let outcome = lines.next().map(|_started| work());
    drop(process.stdin.take());
    let (rate, status) = (lines.next(), process.wait()?);
    ensure!(status.success(), "the transfers failed: {status}");
    let (outcome, rate) = outcome.zip(rate).context("the transfers gave no answer")?;
    Ok((outcome?, serde_json::from_str(&rate?)?))
}

impl Args {
    pub(crate) fn run(&self) -> Result<()> {
        let mut connection = AnyConnection::open(&self.url)?;
        // One connection that waited for the disk at each commit could not keep the pace.
        match connection.backend() {
            Backend::Sqlite => connection.execute("PRAGMA synchronous = NORMAL")?,
            Backend::Postgres => connection.execute("SET synchronous_commit = off")?,
            Backend::Mariadb | Backend::Mysql => {}
        }
        self.transfer(&mut connection)?;
        child::answer(&"started")?;
        let input = thread::spawn(|| std::io::stdin().read_to_end(&mut Vec::new()));
        let (start, mut made) = (Instant::now(), 0);
        while !input.is_finished() {
            self.transfer(&mut connection)?;
            made += 1;
            thread::sleep((Duration::from_secs(made) / PER_SECOND).saturating_sub(start.elapsed()));
        }
        child::answer(&(made as f64 / start.elapsed().as_secs_f64()))
    }

    fn transfer(&self, connection: &mut AnyConnection) -> Result<()> {
        let (rows, amount) = (u64::from(self.rows), fastrand::u32(1..1000));
        let from = fastrand::u64(1..=rows);
        let to = (from + fastrand::u64(..rows - 1)) % rows + 1;
        let changed = connection.change(&format!(
            "UPDATE {} SET amount = amount + CASE id WHEN {from} THEN -{amount} ELSE {amount} END, \
             version = version + 1 WHERE id IN ({from}, {to})",
            self.table
        ))?;
        ensure!(changed == 2, "a transfer changed {changed} rows");
        Ok(())
    }
}
