//! `cargo xtask torture`, which the `daytank-benches` program carries out.

mod bugs;

use anyhow::{Context, Result};
use clap::ValueEnum;

use self::bugs::Bug;
use crate::{benches, cargo};

/// Runs a debug build, whose assertions and overflow checks find more than its speed would.
pub(crate) fn run(args: benches::Args) -> Result<()> {
    let mut arguments = args.arguments;
    let mut build = cargo::command("run --package daytank-benches --features remote");
    if let Some(bug) = take_bug(&mut arguments)? {
        // The copy has its own target folder, so that no ordinary build can pick up its code.
        let folder = cargo::root().join("target/seeded-bug");
        bug.plant(cargo::root(), &folder.join("tree"))?;
        build.arg("--manifest-path").arg(folder.join("tree/Cargo.toml"));
        build.arg("--target-dir").arg(folder.join("target"));
    }
    benches::launch(build, "torture", &arguments)
}

/// Takes `--bug NAME` out of the arguments, since the program itself knows of no bugs.
fn take_bug(arguments: &mut Vec<String>) -> Result<Option<Bug>> {
    let is_option = |argument: &String| argument.split('=').next() == Some("--bug");
    let Some(at) = arguments.iter().position(is_option) else { return Ok(None) };
    let name = match arguments.remove(at).split_once('=') {
        Some((_, name)) => name.to_owned(),
        None if at < arguments.len() => arguments.remove(at),
        None => String::new(),
    };
    let bug = Bug::from_str(&name, false).ok().with_context(|| {
        let names = Bug::value_variants().iter().filter_map(Bug::to_possible_value);
        let names: Vec<_> = names.map(|value| value.get_name().to_owned()).collect();
        format!("--bug takes one of: {}", names.join(", "))
    });
    bug.map(Some)
}

#[test]
fn the_bug_is_taken_out_of_the_arguments() {
    let take = |line: &str| {
        let mut arguments = line.split(' ').map(String::from).collect();
        take_bug(&mut arguments).map(|bug| (bug, arguments.join(" "))).ok()
    };
    assert_eq!(
        take("--seed 2 --bug no-lease --json"),
        Some((Some(Bug::NoLease), "--seed 2 --json".into()))
    );
    assert_eq!(take("--bug=id-cursor"), Some((Some(Bug::IdCursor), String::new())));
    assert_eq!(take("--json"), Some((None, "--json".into())));
    assert_eq!((take("--bug"), take("--bug other")), (None, None));
}
