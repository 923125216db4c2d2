//! One process of the fleet, and its parent's handle on it.
//!
//! It says that it is there, is told where to connect, and says when it holds every row. Each further
//! line of input asks for its counts. When the input ends, it gives a digest of its rows.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use daytank::{Access, Client, Daytank, Loading};
use diesel::connection::{Instrumentation, InstrumentationEvent, set_default_instrumentation};
use serde::de::DeserializeOwned;

use crate::child;
use crate::data::{Position, digest};

const TOKEN: &str = "benchmark";

static STATEMENTS: AtomicU64 = AtomicU64::new(0);
static SNAPSHOTS: OnceLock<Option<String>> = OnceLock::new();

#[derive(Debug, clap::Args)]
pub struct Args {
    role: Role,
    /// Start from the snapshot in this file.
    #[arg(long)]
    snapshots: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Role {
    Direct,
    Server,
    Client,
}

/// It is killed on drop.
pub(super) struct Member {
    process: Child,
    answers: Lines<BufReader<ChildStdout>>,
}

impl Args {
    pub(crate) fn run(&self) -> Result<()> {
        child::answer(&())?;
        let mut orders = std::io::stdin().lines();
        let url = orders.next().context("no address was given")??;

        let cache = if self.role == Role::Client { None } else { Some(self.connect(&url)?) };
        let mut client = None;
        let table = match &cache {
            Some(cache) if self.snapshots.is_some() => cache.table::<Position>().snapshots(),
            Some(cache) => cache.table().watch(),
            None => client.insert(Client::builder().server(&url).token(TOKEN).build()?).table(),
        };
        let table = table.loading(Loading::Full).build()?;
        let server = match cache.as_ref().filter(|_| self.role == Role::Server) {
            Some(cache) => {
                let server = cache.server().table(&table).token(TOKEN, Access::ReadOnly).build()?;
                Some(server.listen("127.0.0.1:0")?)
            }
            None => None,
        };
        child::answer(&server.as_ref().map(|server| format!("http://{}", server.address())))?;

        for order in orders {
            order?;
            child::answer(&(STATEMENTS.load(Relaxed), table.stats().rows_loaded))?;
        }
        let is_restored = table.stats().rows_restored > 0;
        ensure!(is_restored == self.snapshots.is_some(), "the snapshot was set aside");
        cache.iter().try_for_each(Daytank::sync)?;
        client.iter().try_for_each(Client::sync)?;
        child::answer(&digest(table.get_all()?.iter()))?;
        // Closing would free the rows one by one, and replace the snapshot.
        std::mem::forget((table, server));
        Ok(())
    }

    fn connect(&self, url: &str) -> Result<Daytank> {
        SNAPSHOTS.get_or_init(|| self.snapshots.clone());
        set_default_instrumentation(|| Some(Box::new(statement_counter())))?;
        let builder = Daytank::builder().url(url);
        Ok(self
            .snapshots
            .iter()
            .fold(builder, |builder, file| builder.snapshot_file(file))
            .open()?)
    }
}

/// Counts one connection's statements, unless it leads to the snapshot's file.
fn statement_counter() -> impl Instrumentation {
    let mut counts = true;
    move |event: InstrumentationEvent<'_>| match event {
        InstrumentationEvent::StartEstablishConnection { url, .. } => {
            counts = !SNAPSHOTS.get().into_iter().flatten().any(|file| url.contains(file));
        }
        InstrumentationEvent::StartQuery { .. } => {
            STATEMENTS.fetch_add(counts.into(), Relaxed);
        }
        _ => {}
    }
}

impl Member {
    /// Starts a process, and waits until it can be told to [`start`](Self::start).
    pub(super) fn spawn(arguments: &[&str]) -> Result<Self> {
        let mut command = child::command(&[&["fleet-member"], arguments].concat())?;
        let mut process = command.stdin(Stdio::piped()).spawn().context("starting a service")?;
        let answers = BufReader::new(process.stdout.take().context("it has no output")?).lines();
        let mut member = Self { process, answers };
        member.hear().map(|()| member)
    }

    pub(super) fn start(&mut self, url: &str) -> Result<()> {
        self.say(url)
    }

    /// Waits until it holds every row. A server gives its address.
    pub(super) fn ready(&mut self) -> Result<Option<String>> {
        self.hear()
    }

    /// The statements that it has sent, and the table's rows that it has got.
    pub(super) fn counts(&mut self) -> Result<(u64, u64)> {
        self.say("")?;
        self.hear()
    }

    /// Gives a digest of its rows, once it has caught up.
    pub(super) fn finish(mut self) -> Result<u64> {
        drop(self.process.stdin.take());
        self.hear()
    }

    fn say(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.process.stdin.as_mut().context("it has no input")?, "{line}")?)
    }

    fn hear<T: DeserializeOwned>(&mut self) -> Result<T> {
        Ok(serde_json::from_str(&self.answers.next().context("a service failed")??)?)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
