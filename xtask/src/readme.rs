//! Runs the README's first program as a new user would.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::cargo;
use crate::project::{self, Project};
use crate::workspace::Workspace;

/// The README takes the checkout to lie beside the user's project.
const SOURCE: &str = r#"path = "../daytank/crates/daytank""#;

/// Runs the first program on the crates in the checkout.
pub(crate) fn run_first_program(workspace: &Workspace) -> Result<()> {
    let project = on_checkout(workspace)?;
    cargo::run(&mut project.cargo("run")).context("running the README's first program")
}

pub(crate) fn on_checkout(workspace: &Workspace) -> Result<Project> {
    first_program(workspace, &project::path_key(&cargo::root().join("crates/daytank")), "")
}

/// A project of the first `toml` and `rust` blocks. `source` is the keys that say where Daytank comes
/// from, and `more` ends the manifest.
pub(crate) fn first_program(workspace: &Workspace, source: &str, more: &str) -> Result<Project> {
    let readme =
        fs::read_to_string(cargo::root().join("README.md")).context("reading README.md")?;
    let dependencies = first_block(&readme, "toml")?;
    ensure!(dependencies.contains(SOURCE), "README.md no longer says {SOURCE}");
    let manifest = dependencies.replace(SOURCE, source) + more;
    Project::new(workspace, &manifest, &first_block(&readme, "rust")?)
}

fn first_block(markdown: &str, language: &str) -> Result<String> {
    let mut lines = markdown.lines();
    let opens_block = |line: &str| {
        line.strip_prefix("```").and_then(|info| info.split([',', ' ']).next()) == Some(language)
    };
    lines
        .find(|line| opens_block(line))
        .with_context(|| format!("README.md has no {language} block"))?;
    Ok(lines.take_while(|line| !line.starts_with("```")).flat_map(|line| [line, "\n"]).collect())
}

#[test]
fn the_first_block_of_the_language_is_taken() {
    let markdown = "```sh\nls\n```\n```rust,no_run\none\ntwo\n```\n```rust\nthree\n```\n";
    assert_eq!(first_block(markdown, "rust").unwrap(), "one\ntwo\n");
    assert!(first_block(markdown, "toml").is_err());
}
