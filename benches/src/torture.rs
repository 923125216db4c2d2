//! `torture`: many processes read and write two tables while faults strike them, and their recorded
//! history is then checked against Daytank's promises.

mod bank;
mod check;
mod coverage;
mod faults;
mod history;
mod log;
mod mechanism;
mod plan;
mod process;
mod replica;
mod site;
mod stage;
mod summary;
pub(crate) mod worker;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use daytank_testkit::Backend;
use tempfile::TempDir;

use self::log::Logs;
use self::stage::Stage;
use self::summary::Summary;

/// How long a step may take once the faults are over, and how long they may overrun. Only
/// a run that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(180);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// The options of `torture`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The least time that the faults go on. A run lasts until it has exercised everything.
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Go on until there are at least this many reads and commits to check.
    #[arg(long, default_value_t = 0)]
    operations: u64,
    /// Chooses the settings, the operations and the faults. Their timing differs from run to run.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The database to run on, as a throwaway instance.
    #[arg(long, default_value_t = Backend::Sqlite)]
    backend: Backend,
    /// The mean pause between two operations of a thread, in milliseconds. With 0, the build is
    /// optimised and more threads only read.
    #[arg(long, default_value_t = 25, value_parser = clap::value_parser!(u64).range(..=100))]
    pause_ms: u64,
    /// End the output with the figures as one line of JSON.
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if let Some(obstacle) = args.backend.obstacle() {
        bail!("cannot use {}: {obstacle}", args.backend);
    }
    ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?;
    let folder = TempDir::with_prefix("daytank-torture-").context("making a temporary folder")?;
    let outcome = judge(args, &folder);
    if outcome.is_ok() || INTERRUPTED.load(Ordering::Relaxed) {
        return outcome;
    }
    outcome.with_context(|| format!("the history and logs are in {}", folder.keep().display()))
}

fn judge(args: &Args, folder: &TempDir) -> Result<()> {
    let mut logs = Logs::new(folder.path());
    let stage = Stage::new(args, folder.path(), &mut logs)?;
    let (coverage, start) = (stage.coverage(), Instant::now());
    let trail = stage.perform(&mut logs)?;
    let (running, logs) = (start.elapsed(), logs.catch_up()?);
    let verdict = &check::check(logs, &trail)?;
    Summary { args, logs, verdict, running, checking: start.elapsed() - running }.print()?;
    let broken = verdict.violations.len();
    ensure!(broken == 0, "promises were broken {broken} times");
    coverage.check(logs)
}

/// Sleeps, and fails as soon as the user interrupts the run.
fn sleep(span: Duration) -> Result<()> {
    let end = Instant::now() + span;
    loop {
        ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        let Some(left) = end.checked_duration_since(Instant::now()) else { return Ok(()) };
        std::thread::sleep(left.min(Duration::from_millis(100)));
    }
}

/// Repeats a step that a fault may make fail.
fn persist<T>(mut step: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match step() {
            Err(_) if start.elapsed() < PATIENCE => sleep(Duration::from_millis(100))?,
            outcome => return outcome,
        }
    }
}
