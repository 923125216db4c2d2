//! `cargo xtask torture`, which the `daytank-benches` program carries out.

mod bugs;

use anyhow::{Context, Result};
use clap::ValueEnum;

use self::bugs::Bug;
use crate::workspace::Workspace;
use crate::{benches, cargo};

/// Assertions and overflow checks are always on. Only a run with no pauses gains by optimising.
pub(crate) fn run(args: benches::Args) -> Result<()> {
    let mut arguments = args.arguments;
    let mut build = cargo::command("run --package daytank-benches --features remote");
    if has_no_pause(&arguments) {
        // The other crates are then those of `cargo xtask bench`, and need not be built again.
        build.args(["--release", "--features", "peers"]);
        for package in Workspace::read()?.packages {
            for check in ["debug-assertions", "overflow-checks"] {
                build
                    .arg(format!("--config=profile.release.package.{}.{check}=true", package.name));
            }
        }
    }
    if let Some(bug) = take_bug(&mut arguments)? {
        // The copy has its own target folder, so that no ordinary build can pick up its code.
        let folder = cargo::root().join("target/seeded-bug");
        bug.plant(cargo::root(), &folder.join("tree"))?;
        build.arg("--manifest-path").arg(folder.join("tree/Cargo.toml"));
        build.arg("--target-dir").arg(folder.join("target"));
    }
    benches::launch(build, "torture", &arguments)
}

fn has_no_pause(arguments: &[String]) -> bool {
    let words = Vec::from_iter(arguments.iter().flat_map(|argument| argument.split('=')));
    words.windows(2).any(|pair| pair[0] == "--pause-ms" && pair[1].parse() == Ok(0))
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

#[test]
fn only_a_pause_of_zero_is_no_pause() {
    let lines = ["--pause-ms 0", "--json --pause-ms=0", "--pause-ms 10 --seed 0", "--pause-ms"];
    let found = lines.map(|line| has_no_pause(&Vec::from_iter(line.split(' ').map(String::from))));
    assert_eq!(found, [true, true, false, false]);
}
