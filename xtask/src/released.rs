//! Checks that the examples of the latest release compile against today's libraries.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::cargo;
use crate::project::{self, Project};
use crate::workspace::Workspace;

/// The commit of the latest release.
const RELEASE: &str = "4b9e563";

const FACADE: &str = "crates/daytank";

/// What the examples use besides Daytank. They also ask after features that are not the project's.
const DEPENDENCIES: &str = r#"
axum = { version = "0.8", default-features = false, features = ["http1", "json", "query", "tokio"] }
diesel = { version = "2.4", default-features = false, features = ["sqlite"] }
xxhash-rust = { version = "0.8", features = ["xxh3"] }
serde = { version = "1", features = ["derive"] }
serde_json = "1"
tempfile = "3"
tokio = { version = "1", features = ["io-util", "macros", "net", "rt-multi-thread", "signal"] }

[lints.rust]
unexpected_cfgs = "allow"
"#;

pub(crate) fn run() -> Result<()> {
    let source = project::path_key(&cargo::root().join(FACADE));
    let daytank = format!(r#"daytank = {{ {source}, features = ["client", "server", "tokio"] }}"#);
    let manifest = git(&["show", &format!("{RELEASE}:{FACADE}/Cargo.toml")])?;
    let targets = manifest.split("\n\n").filter(|section| section.starts_with("[[example]]"));
    let targets =
        targets.flat_map(str::lines).filter(|line| !line.starts_with("required-features"));
    let targets = Vec::from_iter(targets).join("\n");
    let manifest = format!("[dependencies]\n{daytank}{DEPENDENCIES}\n{targets}");
    let project = Project::new(&Workspace::read()?, &manifest, "fn main() {}")?;

    let folder = format!("{RELEASE}:{FACADE}/examples");
    let files = git(&["ls-tree", "-r", "--name-only", &folder])?;
    ensure!(!files.is_empty(), "{folder} has no files");
    for file in files.lines() {
        project
            .add_file(&format!("examples/{file}"), &git(&["show", &format!("{folder}/{file}")])?)?;
    }
    cargo::run(&mut project.cargo("check --examples"))
}

fn git(arguments: &[&str]) -> Result<String> {
    cargo::output(Command::new("git").current_dir(cargo::root()).args(arguments))
        .with_context(|| format!("reading commit {RELEASE}, which a shallow clone may lack"))
}
