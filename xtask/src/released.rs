//! Checks that the examples of the latest release compile against today's libraries, and builds a
//! program on that release's libraries for the tests of a rolling upgrade.

use std::fs;
use std::path::PathBuf;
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

/// Builds `tests/released/peer.rs` on the release's own source, for every database.
pub(crate) fn build_peer(workspace: &Workspace) -> Result<PathBuf> {
    let source = workspace.target_folder.join(format!("release-{RELEASE}"));
    if !source.join("Cargo.toml").exists() {
        let archive = source.with_extension("tar");
        fs::create_dir_all(&source)?;
        git(&["archive", "--output", &archive.to_string_lossy(), RELEASE])?;
        cargo::output(Command::new("tar").current_dir(&source).arg("-xf").arg(&archive))?;
    }
    let manifest = format!(
        "[[bin]]\nname = \"released-peer\"\npath = \"src/main.rs\"\n\n[dependencies]\n\
         daytank = {{ {}, features = [\"chrono\", \"client\", \"mariadb\", \"postgres\", \"server\"] }}\n\
         serde = {{ version = \"1\", features = [\"derive\"] }}\n\
         diesel = {{ version = \"2.4\", default-features = false }}\n",
        project::path_key(&source.join(FACADE)),
    );
    let program = fs::read_to_string(cargo::root().join(FACADE).join("tests/released/peer.rs"))?;
    let project = Project::new(workspace, &manifest, &program)?;
    cargo::run(&mut project.cargo("build"))?;
    Ok(workspace.target_folder.join("debug/released-peer"))
}

fn git(arguments: &[&str]) -> Result<String> {
    cargo::output(Command::new("git").current_dir(cargo::root()).args(arguments))
        .with_context(|| format!("reading commit {RELEASE}, which a shallow clone may lack"))
}
