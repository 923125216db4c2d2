//! Puts a server in a folder, and changes nothing else on the machine but micromamba's cache.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::cargo::output;

pub(super) enum Source {
    /// These packages of conda-forge's.
    Conda(&'static [&'static str]),
    /// The MariaDB of Debian's stable release, since conda-forge has none.
    DebianMariadb,
}

/// A temporary folder that others may read, since root's servers run as another user.
pub(super) fn scratch_folder() -> Result<TempDir> {
    let folder = TempDir::with_prefix("daytank-versions-")?;
    open_to_all(folder.path())?;
    Ok(folder)
}

impl Source {
    /// Gives the folder whose `bin` or `sbin` has the programs.
    pub(super) fn install(&self, folder: &Path) -> Result<PathBuf> {
        let Self::Conda(packages) = self else { return debian_mariadb(folder) };
        let mut create = Command::new("micromamba");
        create.args(["create", "--quiet", "--yes", "--channel", "conda-forge", "--prefix"]);
        output(create.arg(folder).args(*packages)).map(|_| folder.to_owned())
    }
}

/// Unpacks it with every library that it needs, since it may be for a later Debian than this one.
fn debian_mariadb(folder: &Path) -> Result<PathBuf> {
    let format = ["indextargets", "--format", "$(REPO_URI)", "Label: Debian"];
    let mirrors = output(Command::new("apt-get").args(format))?;
    let mirror = mirrors.lines().next().context("apt knows no mirror of Debian's")?;
    for part in ["lists/partial", "archives/partial", "none"] {
        fs::create_dir_all(folder.join(part))?;
    }
    let keys = "/usr/share/keyrings/debian-archive-keyring.gpg";
    fs::write(
        folder.join("sources.list"),
        format!("deb [signed-by={keys}] {mirror} stable main\n"),
    )?;
    fs::write(folder.join("status"), "")?;
    let apt = |arguments: &str| {
        let places = [
            ("State", ""),
            ("State::status", "status"),
            ("Cache", ""),
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "none"),
        ];
        let options =
            places.map(|(key, part)| format!("-oDir::{key}={}", folder.join(part).display()));
        let mut command = Command::new("apt-get");
        command.args(options).args(["-qq", "-oDebug::NoLocking=1"]);
        output(command.args(arguments.split(' ')))
    };
    apt("update")?;
    apt(
        "install --yes --download-only --no-install-recommends mariadb-server-core mariadb-client",
    )?;
    let root = folder.join("root");
    for entry in fs::read_dir(folder.join("archives"))? {
        let package = entry?.path();
        if package.extension().is_some_and(|extension| extension == "deb") {
            output(Command::new("dpkg-deb").arg("--extract").arg(package).arg(&root))?;
        }
    }

    let usr = root.join("usr");
    let libraries = usr.join(format!("lib/{}-linux-gnu", std::env::consts::ARCH));
    let is_loader = |path: &PathBuf| path.to_string_lossy().contains("/ld-linux");
    let loader = fs::read_dir(&libraries)?.flatten().map(|entry| entry.path()).find(is_loader);
    let loader = loader.context("the packages have no loader")?;
    let load = format!("'{}' --library-path '{}'", loader.display(), libraries.display());
    let base = format!("--basedir='{}'", usr.display());
    for (program, before, after) in [
        ("sbin/mariadbd", &*load, &*base),
        ("bin/mariadb", &load, ""),
        ("bin/mariadb-dump", &load, ""),
        ("bin/my_print_defaults", &load, ""),
        // Unless forced, it would look up the host's name with yet another program.
        ("bin/mariadb-install-db", "", &format!("{base} --force")),
    ] {
        let (path, moved) = (usr.join(program), usr.join(format!("{program}.real")));
        fs::rename(&path, &moved).with_context(|| format!("the packages have no {program}"))?;
        fs::write(
            &path,
            format!("#!/bin/sh\nexec {before} '{}' \"$@\" {after}\n", moved.display()),
        )?;
        open_to_all(&path)?;
    }
    Ok(usr)
}

fn open_to_all(path: &Path) -> Result<()> {
    output(Command::new("chmod").arg("755").arg(path)).map(drop)
}
