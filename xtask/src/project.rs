//! A user's project, in a temporary folder outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use tempfile::TempDir;

use crate::cargo;
use crate::workspace::Workspace;

/// It has the workspace's versions, profile and target folder, so that it reuses what is built.
pub(crate) struct Project {
    folder: TempDir,
    target_folder: PathBuf,
}

const MANIFEST_START: &str = r#"
[package]
name = "users-program"
edition = "2024"

[workspace]

[profile.dev]
debug = "line-tables-only"

[profile.dev.package."*"]
debug = false
"#;

impl Project {
    pub(crate) fn new(workspace: &Workspace, dependencies: &str, program: &str) -> Result<Self> {
        let folder = TempDir::with_prefix("daytank-project-")?;
        let path = |name| folder.path().join(name);
        fs::write(path("Cargo.toml"), format!("{MANIFEST_START}\n{dependencies}"))?;
        fs::create_dir(path("src"))?;
        fs::copy(cargo::root().join("Cargo.lock"), path("Cargo.lock"))?;
        let project = Self { folder, target_folder: workspace.target_folder.clone() };
        project.set_program(program)?;
        Ok(project)
    }

    pub(crate) fn set_program(&self, program: &str) -> Result<()> {
        Ok(fs::write(self.folder.path().join("src/main.rs"), program)?)
    }

    pub(crate) fn add_file(&self, name: &str, text: &str) -> Result<()> {
        let path = self.folder.path().join(name);
        path.parent().map(fs::create_dir_all).transpose()?;
        Ok(fs::write(path, text)?)
    }

    /// Cargo in this project's folder, with arguments separated by spaces.
    pub(crate) fn cargo(&self, arguments: &str) -> Command {
        let mut command = cargo::command(arguments);
        command.current_dir(&self.folder).env("CARGO_TARGET_DIR", &self.target_folder);
        command
    }
}

/// The key of a dependency that lies in this folder.
pub(crate) fn path_key(folder: &Path) -> String {
    format!("path = {}", quote(&folder.to_string_lossy()))
}

/// A TOML string, whose escapes are JSON's.
pub(crate) fn quote(text: &str) -> String {
    Value::from(text).to_string()
}
