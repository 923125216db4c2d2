//! Runs the README's first program as a new user would.

use std::fs;

use anyhow::{Context, Result};

use crate::cargo;
use crate::workspace::Workspace;

/// Makes a project of the first `toml` and `rust` blocks in an empty folder, and runs it.
pub(crate) fn run_first_program(workspace: &Workspace) -> Result<()> {
    let readme =
        fs::read_to_string(cargo::root().join("README.md")).context("reading README.md")?;
    // The README takes the checkout to lie beside the user's project.
    let checkout = cargo::root().display().to_string().replace('\\', "/");
    let dependencies =
        first_block(&readme, "toml")?.replace("\"../daytank/", &format!("\"{checkout}/"));
    let project = tempfile::TempDir::with_prefix("daytank-readme-")?;
    let folder = project.path();
    fs::write(folder.join("Cargo.toml"), format!("{MANIFEST_START}\n{dependencies}"))?;
    fs::create_dir(folder.join("src"))?;
    fs::write(folder.join("src/main.rs"), first_block(&readme, "rust")?)?;
    // The same versions let it reuse what the workspace has built.
    fs::copy(cargo::root().join("Cargo.lock"), folder.join("Cargo.lock"))?;

    let mut run = cargo::command("run --target-dir");
    cargo::run(run.arg(&workspace.target_folder).current_dir(folder))
        .context("running the README's first program")
}

/// The profile is the workspace's, again so that its builds are reused.
const MANIFEST_START: &str = r#"
[package]
name = "readme-program"
edition = "2024"

[workspace]

[profile.dev]
debug = "line-tables-only"

[profile.dev.package."*"]
debug = false
"#;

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
