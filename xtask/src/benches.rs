//! `bench`, `demo` and `gen-data`, which the `daytank-benches` program carries out.

use anyhow::{Result, bail};

use crate::workspace::HEAVY_PEER;
use crate::{cargo, postgres};

#[derive(Debug, clap::Args)]
#[command(disable_help_flag = true)]
pub(crate) struct Args {
    /// The command's own arguments, which `--help` lists.
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

/// Builds the program with no more features than this run needs, and runs it.
pub(crate) fn run(command: &str, Args { arguments }: &Args) -> Result<()> {
    let mut build = cargo::command("run --release --package daytank-benches");
    if command == "bench" {
        build.args(["--features", "peers"]);
    }
    if command == "bench" && arguments.iter().any(|argument| argument == "objects") {
        build.args(["--features", HEAVY_PEER]);
    }
    if arguments.iter().any(|argument| names_postgres(argument)) {
        if !postgres::has_client_library() {
            bail!("cannot use PostgreSQL: {}", postgres::NO_CLIENT_LIBRARY);
        }
        build.args(["--features", "postgres"]);
    }
    // The program runs where the user is, so that their relative paths hold.
    build.current_dir(std::env::current_dir()?).args(["--", command]).args(arguments);
    // It explains its own failures, and its arguments may hold a password, so none are repeated.
    if !build.status()?.success() {
        bail!("{command} failed");
    }
    Ok(())
}

fn names_postgres(argument: &str) -> bool {
    let value = argument.strip_prefix("--").and_then(|option| option.split_once('='));
    let value = value.map_or(argument, |(_, value)| value);
    matches!(value.split("://").next(), Some("postgres" | "postgresql"))
}

#[test]
fn postgres_is_recognised_as_a_backend_or_a_url() {
    let named = ["postgres", "--backend=postgres", "postgresql://h/d?a=b", "--url=postgres://h"];
    assert!(named.into_iter().all(names_postgres));
    assert!(!["sqlite", "postgres.db", "--url=postgres.db"].into_iter().any(names_postgres));
}
