//! Finds servers' programs. `xtask` includes this file, so it uses only `std`.
//!
//! `DAYTANK_POSTGRES`, `DAYTANK_MARIADB` and `DAYTANK_MYSQL` each name the folder of an installation
//! to use, and then no other is looked for.

use std::path::{Path, PathBuf};
use std::process::Command;

/// The folder that holds `initdb` and `pg_ctl`: one on the `PATH`, the one that `pg_config` names,
/// or that of the newest version in a usual place.
pub(crate) fn postgres() -> Option<PathBuf> {
    let usual = || {
        let named = folder_named_by("pg_config", &["--bindir"]);
        search_path().into_iter().chain(named).chain(versioned_folders()).collect()
    };
    (installation("DAYTANK_POSTGRES").unwrap_or_else(usual).into_iter())
        .filter(|folder| cfg!(unix) && folder.is_absolute())
        .find(|folder| ["initdb", "pg_ctl"].iter().all(|name| folder.join(name).is_file()))
}

/// MariaDB's server, and the program that creates its files.
pub(crate) fn mariadb() -> Option<[PathBuf; 2]> {
    let folders = installation("DAYTANK_MARIADB").unwrap_or_else(daemon_folders);
    Some([find(&folders, "mariadbd").next()?, find(&folders, "mariadb-install-db").next()?])
}

/// MySQL's server. MariaDB installs one of the same name.
pub(crate) fn mysql() -> Option<PathBuf> {
    let folders = installation("DAYTANK_MYSQL").unwrap_or_else(daemon_folders);
    find(&folders, "mysqld").find(|program| {
        let output = Command::new(program).arg("--version").output();
        output.is_ok_and(|it| !String::from_utf8_lossy(&it.stdout).contains("MariaDB"))
    })
}

/// A program on the `PATH`, or in one of the folders for daemons that a user's `PATH` leaves out.
pub(crate) fn daemon(name: &str) -> Option<PathBuf> {
    find(&daemon_folders(), name).next()
}

/// Where the installation that a variable names may have its programs.
fn installation(variable: &str) -> Option<Vec<PathBuf>> {
    let folder = std::path::absolute(std::env::var_os(variable)?).ok()?;
    Some(["bin", "sbin", "scripts", "."].map(|part| folder.join(part)).into())
}

fn find(folders: &[PathBuf], name: &str) -> impl Iterator<Item = PathBuf> + use<> {
    let programs = Vec::from_iter(folders.iter().map(|folder| folder.join(name)));
    programs.into_iter().filter(|it| cfg!(unix) && it.is_absolute() && it.is_file())
}

fn search_path() -> Vec<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect()
}

fn daemon_folders() -> Vec<PathBuf> {
    [search_path(), ["/usr/sbin", "/usr/local/sbin", "/usr/libexec"].map(PathBuf::from).into()]
        .concat()
}

/// The folder that a program prints, if it is installed and succeeds.
pub(crate) fn folder_named_by(program: &str, arguments: &[&str]) -> Option<PathBuf> {
    let output = Command::new(program).args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

/// Where Debian, Red Hat and Homebrew keep each version's programs, the newest first.
fn versioned_folders() -> Vec<PathBuf> {
    let places = [
        ("/usr/lib/postgresql", ""),
        ("/usr", "pgsql-"),
        ("/opt/homebrew/opt", "postgresql@"),
        ("/usr/local/opt", "postgresql@"),
    ];
    let mut found = Vec::new();
    for (parent, prefix) in places {
        for entry in Path::new(parent).read_dir().into_iter().flatten().flatten() {
            let name = entry.file_name();
            let version = name.to_str().and_then(|name| name.strip_prefix(prefix)?.parse().ok());
            found.extend(version.map(|version: u32| (version, entry.path().join("bin"))));
        }
    }
    found.sort();
    found.into_iter().rev().map(|(_, folder)| folder).collect()
}
