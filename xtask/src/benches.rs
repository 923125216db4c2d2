//! `bench`, `demo` and `gen-data`, which the `daytank-benches` program carries out.

use std::process::Command;

use anyhow::{Result, bail};

use crate::cargo;
use crate::services::SERVICES;
use crate::workspace::HEAVY_PEER;

#[derive(Debug, clap::Args)]
#[command(disable_help_flag = true)]
pub(crate) struct Args {
    /// The command's own arguments, which `--help` lists.
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    pub(crate) arguments: Vec<String>,
}

/// Builds the program with no more features than this run needs, and runs it.
pub(crate) fn run(command: &str, Args { arguments }: &Args) -> Result<()> {
    let mut build = cargo::command("run --release --package daytank-benches");
    if command == "bench" {
        build.args(["--features", "peers"]);
    }
    if ["bench", "scenario"].contains(&command) {
        build.args(["--features", "remote"]);
    }
    if command == "bench" && arguments.iter().any(|argument| argument == "objects") {
        build.args(["--features", HEAVY_PEER]);
    }
    launch(build, command, arguments)
}

/// Adds the database that the arguments name to a `cargo run` of the program, and runs that.
pub(crate) fn launch(mut build: Command, command: &str, arguments: &[String]) -> Result<()> {
    for feature in arguments.iter().filter_map(|argument| database_named(argument)) {
        let service = SERVICES.iter().find(|service| service.feature == Some(feature));
        if let Some(missing) = service.and_then(|service| service.missing_library()) {
            bail!("cannot use {feature}: {missing}");
        }
        build.args(["--features", feature]);
    }
    // The program runs where the user is, so that their relative paths hold.
    build.current_dir(std::env::current_dir()?).args(["--", command]).args(arguments);
    // It explains its own failures, and its arguments may hold a password, so none are repeated.
    if !build.status()?.success() {
        bail!("{command} failed");
    }
    Ok(())
}

/// The feature of the database that an argument names, as a backend or in a URL.
fn database_named(argument: &str) -> Option<&'static str> {
    let value = argument.strip_prefix("--").and_then(|option| option.split_once('='));
    let value = value.map_or(argument, |(_, value)| value);
    match value.split("://").next()? {
        "postgres" | "postgresql" => Some("postgres"),
        "mariadb" => Some("mariadb"),
        "mysql" => Some("mysql"),
        _ => None,
    }
}

#[test]
fn a_database_is_recognised_as_a_backend_or_a_url() {
    let named = ["postgres", "--backend=postgres", "postgresql://h/d?a=b", "--url=postgres://h"];
    assert_eq!(named.map(database_named), [Some("postgres"); 4]);
    assert_eq!(["mariadb", "--url=mariadb://h/d"].map(database_named), [Some("mariadb"); 2]);
    assert_eq!(["sqlite", "postgres.db", "--url=postgres.db"].map(database_named), [None; 3]);
}
