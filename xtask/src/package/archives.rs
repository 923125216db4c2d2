//! The libraries' `.crate` files, unpacked outside the checkout.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::cargo;
use crate::project::path_key;
use crate::workspace::{Package, Workspace};

/// Every crate here has the workspace's version.
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The files at the top of the checkout that each package must carry.
const SHARED_FILES: [&str; 3] = ["LICENSE-APACHE", "LICENSE-MIT", "README.md"];

pub(super) struct Archives<'w> {
    workspace: &'w Workspace,
    folder: TempDir,
}

impl<'w> Archives<'w> {
    /// Packages the checkout as it is, and checks what each package holds.
    pub(super) fn make(workspace: &'w Workspace, verify: bool) -> Result<Self> {
        let mut package = cargo::command("package --workspace --locked --allow-dirty --target-dir");
        package.arg(&workspace.target_folder).args((!verify).then_some("--no-verify"));
        // Cargo would package these too, and fail where one depends on another.
        for tool in workspace.packages.iter().filter(|package| !package.is_published) {
            package.args(["--exclude", &tool.name]);
        }
        cargo::run(&mut package)?;
        let archives = Self { workspace, folder: TempDir::with_prefix("daytank-packages-")? };
        archives.libraries().try_for_each(|library| archives.unpack(library))?;
        Ok(archives)
    }

    pub(super) fn libraries(&self) -> impl Iterator<Item = &'w Package> {
        self.workspace.packages.iter().filter(|package| package.is_published)
    }

    /// What a manifest says to take a library from the registry.
    pub(super) fn version_key(&self) -> String {
        format!("version = \"{VERSION}\"")
    }

    /// A manifest's line for a library with just these features.
    pub(super) fn dependency(&self, library: &Package, features: &[String]) -> String {
        let (name, version) = (&library.name, self.version_key());
        format!("{name} = {{ {version}, default-features = false, features = {features:?} }}\n")
    }

    /// The end of a manifest, which makes these packages stand in for the registry's.
    pub(super) fn patches(&self) -> String {
        let patch = |library: &Package| {
            format!("{} = {{ {} }}\n", library.name, path_key(&self.folder_of(library)))
        };
        format!("\n[patch.crates-io]\n{}", String::from_iter(self.libraries().map(patch)))
    }

    fn unpack(&self, library: &Package) -> Result<()> {
        let archive = format!("package/{}-{VERSION}.crate", library.name);
        let mut tar = Command::new("tar");
        // Cargo judges a source by its time, and those in an archive never change.
        let tar = tar.current_dir(&self.folder).arg("-xmzf");
        cargo::output(tar.arg(self.workspace.target_folder.join(archive)))?;
        for name in SHARED_FILES {
            // A checkout without symbolic links would package a link's text as the licence.
            let packaged = fs::read(self.folder_of(library).join(name)).ok();
            let is_whole = packaged == Some(fs::read(cargo::root().join(name))?);
            ensure!(is_whole, "the package {} lacks the checkout's {name}", library.name);
        }
        Ok(())
    }

    fn folder_of(&self, library: &Package) -> PathBuf {
        self.folder.path().join(format!("{}-{VERSION}", library.name))
    }
}
