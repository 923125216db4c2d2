//! The commands for working on Daytank, run as `cargo xtask COMMAND`.
//!
//! This crate only starts Cargo. It depends on no other crate here, so that it builds quickly.

mod benches;
mod cargo;
mod compile_errors;
mod cycles;
mod layers;
mod package;
mod project;
mod readme;
mod released;
mod services;
mod test;
mod tidy;
mod torture;
mod versions;
mod workspace;

use std::process::ExitCode;

use clap::Parser;

use crate::workspace::Workspace;

/// The commands for working on Daytank.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Generate a SQLite table, and show how each loading strategy starts and reads.
    Demo(benches::Args),
    /// Run the tests on every database found, the README's program and the derive's compile errors.
    Test(test::Args),
    /// Run the database tests on other versions of the servers.
    Versions(versions::Args),
    /// Check the format, the lints, the API docs and the direction of imports.
    Tidy,
    /// Check only that no modules of a library import each other, which takes no build.
    Cycles,
    /// Package the libraries, and use the packages as somebody outside the checkout would.
    Package(package::Args),
    /// Check that the latest release's examples compile against today's libraries.
    Released,
    /// Run a benchmark, and compare its figures with their bars.
    Bench(benches::Args),
    /// Compare the loading strategies and a plain Diesel load, and write a report.
    Experiment(benches::Args),
    /// Run a server and clients as scenario files say, and write a report.
    Scenario(benches::Args),
    /// Fill four wide tables with seeded rows, or remove those rows.
    GenData(benches::Args),
    /// Check the promises under faults. With `--bug NAME`, do so on a copy that has a seeded bug.
    Torture(benches::Args),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Demo(args) => benches::run("demo", &args),
        Command::Test(args) => test::run(&args),
        Command::Versions(args) => versions::run(&args),
        Command::Tidy => tidy::run(),
        Command::Cycles => Workspace::read().and_then(|workspace| cycles::check(&workspace)),
        Command::Package(args) => package::run(&args),
        Command::Released => released::run(),
        Command::Bench(args) => benches::run("bench", &args),
        Command::Experiment(args) => benches::run("experiment", &args),
        Command::Scenario(args) => benches::run("scenario", &args),
        Command::GenData(args) => benches::run("gen-data", &args),
        Command::Torture(args) => torture::run(args),
    };
    if let Err(error) = &result {
        eprintln!("error: {error:#}");
    }
    ExitCode::from(u8::from(result.is_err()))
}
