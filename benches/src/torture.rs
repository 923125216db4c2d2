//! `torture`: many processes read and write two tables while faults strike them, and their recorded
//! history is then checked against Daytank's promises.

mod bank;
mod check;
mod faults;
mod history;
mod plan;
mod process;
mod replica;
mod stage;
mod summary;
pub(crate) mod worker;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use daytank_testkit::Backend;
use tempfile::TempDir;

use self::stage::Stage;
use self::summary::Summary;

/// How long a step may take once the faults are over. Only a run that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(180);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// The options of `torture`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How long the faults go on.
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Chooses the settings, the operations and the faults. Their timing differs from run to run.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The database to run on, as a throwaway instance.
    #[arg(long, default_value_t = Backend::Sqlite)]
    backend: Backend,
    /// The mean pause between two operations of a thread, in milliseconds.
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
    let trail = Stage::new(args, folder.path())?.perform()?;
    let logs = history::load(folder.path())?;
    let violations = check::check(&logs, &trail);
    let summary = Summary::new(args, &logs, &violations);
    summary.print()?;
    ensure!(violations.is_empty(), "promises were broken {} times", violations.len());
    summary.check_coverage()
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
