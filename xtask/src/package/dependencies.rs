//! What the packages bring along into a user's build.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::cargo;
use crate::project::Project;

/// Every crate here has the workspace's minimum.
const RUST_VERSION: &str = env!("CARGO_PKG_RUST_VERSION");

/// What docs/releasing.md tells users of an older Rust to run. The next release of this crate, which
/// r2d2 uses, states no minimum and yet depends on one that needs 1.95.
const PIN: &str = "update --quiet scheduled-thread-pool --precise 0.2.7";

/// Crates that only a feature may bring in.
const OPT_INS: &[&str] = &["tokio", "pq-sys", "mysqlclient-sys", "redis", "axum", "ureq"];

/// Fails if a dependency says that it needs a later Rust than Daytank says it does.
pub(super) fn check_rust_versions(everything: &Project) -> Result<()> {
    cargo::run(&mut everything.cargo(PIN))?;
    let about = cargo::output(&mut cargo::command("--version --verbose"))?;
    let host = about.lines().find_map(|line| line.strip_prefix("host: "));
    let mut metadata = everything.cargo("metadata --format-version 1 --filter-platform");
    let metadata = cargo::output(metadata.arg(host.context("Cargo names no host")?))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let packages = metadata["packages"].as_array().context("Cargo lists no packages")?;
    let stated = Vec::from_iter(packages.iter().filter_map(|package| {
        Some((package["name"].as_str()?, package["rust_version"].as_str()?))
    }));
    let later = Vec::from_iter(stated.iter().filter(|(_, needed)| is_later(needed, RUST_VERSION)));
    ensure!(later.is_empty(), "rust-version is {RUST_VERSION}, but these need more: {later:?}");
    println!(
        "{} of {} crates state a Rust version, none above {RUST_VERSION}.",
        stated.len(),
        packages.len()
    );
    Ok(())
}

/// Fails if the default features compile what only other features need.
pub(super) fn check_opt_ins(sqlite_user: &Project, everything: &Project) -> Result<()> {
    let (default, all) = (compiled_by(sqlite_user)?, compiled_by(everything)?);
    for &name in OPT_INS {
        ensure!(all.contains(name), "no feature brings in {name}: correct the list in {}", file!());
        ensure!(!default.contains(name), "a user of SQLite compiles {name}");
    }
    println!("A user of SQLite compiles {} crates, and none of {OPT_INS:?}.", default.len());
    Ok(())
}

fn compiled_by(project: &Project) -> Result<HashSet<String>> {
    let tree = cargo::output(&mut project.cargo("tree --quiet --prefix none"))?;
    Ok(tree.lines().filter_map(|line| Some(line.split_once(' ')?.0.to_owned())).collect())
}

fn is_later(version: &str, than: &str) -> bool {
    let numbers = |version: &str| {
        let mut parts = version.split('.').map(|part| part.parse().unwrap_or(u32::MAX));
        [(); 3].map(|()| parts.next().unwrap_or(0))
    };
    numbers(version) > numbers(than)
}

#[test]
fn versions_compare_by_number() {
    assert!(is_later("1.100", "1.88") && is_later("1.88.1", "1.88"));
    assert!(!is_later("1.88.0", "1.88") && !is_later("1.9", "1.88"));
}
