//! Progress on standard error.

use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar of `steps` steps that vanishes when dropped. Without a terminal it is one line of text.
pub fn bar(task: &str, steps: u64) -> ProgressBar {
    if !std::io::stderr().is_terminal() {
        eprintln!("{task}...");
    }
    let style = ProgressStyle::with_template("{prefix} {bar:30} {human_pos}/{human_len} {msg}")
        .expect("the template is valid");
    let bar = ProgressBar::new(steps).with_style(style).with_prefix(task.to_owned());
    // It has no ticking thread, which would take time from what is measured.
    bar.tick();
    bar.with_finish(ProgressFinish::AndClear)
}
