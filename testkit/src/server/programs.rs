//! Finds servers' programs. `xtask` includes this file, so it uses only `std`.

use std::path::{Path, PathBuf};
use std::process::Command;

/// The folder that holds `initdb` and `pg_ctl`: one on the `PATH`, the one that `pg_config` names,
/// or that of the newest version in a usual place.
pub(crate) fn postgres() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(folder_named_by("pg_config", &["--bindir"]))
        .chain(versioned_folders())
        .filter(|folder| cfg!(unix) && folder.is_absolute())
        .find(|folder| ["initdb", "pg_ctl"].iter().all(|name| folder.join(name).is_file()))
}

/// MariaDB's server, and the program that creates its files.
pub(crate) fn mariadb() -> Option<[PathBuf; 2]> {
    Some([daemon("mariadbd")?, daemon("mariadb-install-db")?])
}

/// A program on the `PATH`, or in one of the folders for daemons that a user's `PATH` leaves out.
pub(crate) fn daemon(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(["/usr/sbin", "/usr/local/sbin", "/usr/libexec"].map(PathBuf::from))
        .map(|folder| folder.join(name))
        .find(|program| cfg!(unix) && program.is_absolute() && program.is_file())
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
