//! Fresh processes, for measuring start-up and memory and for writing from outside.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// This program again, with its output piped. The arguments name a hidden subcommand.
pub fn command(arguments: &[&str]) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::inherit());
    Ok(command)
}

/// Runs this program again, and returns what it passed to [`answer`].
pub fn ask<T: DeserializeOwned>(arguments: &[&str]) -> Result<T> {
    let output = command(arguments)?.output().context("starting a child process")?;
    ensure!(output.status.success(), "a child process failed: {}", output.status);
    serde_json::from_slice(&output.stdout).context("reading a child process's answer")
}

/// Hands a value to the parent process, as a line of JSON.
pub fn answer(value: &impl Serialize) -> Result<()> {
    use std::io::Write;
    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(value)?)?)
}

/// The most memory that this process has had resident, in bytes.
pub fn peak_rss() -> Result<u64> {
    // `getrusage` would be portable, but its peak starts at the parent's.
    memory_figure("VmHWM:")
}

/// The memory that this process has resident now, in bytes.
pub fn rss() -> Result<u64> {
    memory_figure("VmRSS:")
}

fn memory_figure(label: &str) -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")
        .context("memory is read from /proc/self/status, which only Linux has")?;
    let figure = status.lines().find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"));
    let figure = figure.with_context(|| format!("/proc/self/status has no {label} line"))?;
    Ok(figure.trim().parse::<u64>()? * 1024)
}
