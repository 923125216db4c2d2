//! Runs the program at small sizes, to see that it works. Nothing here is judged by its timing.

mod benchmarks;
#[cfg(target_os = "linux")]
mod experiment;
mod gen_data;
#[cfg(feature = "remote")]
mod scenario;
#[cfg(all(unix, feature = "remote"))]
mod torture;

use std::process::Command;

/// What the program printed: to standard output if it succeeded, and to standard error if not.
fn run(arguments: &[&str]) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_daytank-benches")).args(arguments).output();
    let output = output.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}
