//! Running a whole benchmark several times. Where a process's memory happens to lie moves its
//! figures, and no number of rounds inside it evens that out.

use std::io::Write;

use anyhow::{Context, Result, ensure};

use crate::child;
use crate::report::Report;

/// Repeats this process's own command line, and gathers the reports.
pub(super) fn repeat(count: u32) -> Result<Report> {
    let numbered = |number| {
        eprintln!("run {number} of {count}");
        run_once().with_context(|| format!("run {number}"))
    };
    let mut report = numbered(1)?;
    (2..=count).try_for_each(|number| report.add_run(numbered(number)?))?;
    Ok(report)
}

fn run_once() -> Result<Report> {
    let output =
        child::command(&[])?.args(std::env::args_os().skip(1)).arg("--one-run").output()?;
    ensure!(output.status.success(), "it failed: {}", output.status);
    let printed = String::from_utf8(output.stdout)?;
    let (details, report) = printed.split_at(printed.trim_end().rfind('\n').map_or(0, |at| at + 1));
    write!(std::io::stdout(), "{details}")?;
    serde_json::from_str(report).with_context(|| format!("a value is not finite in {report}"))
}
