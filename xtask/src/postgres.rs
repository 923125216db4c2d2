//! Whether PostgreSQL can be used on this machine.

#[path = "../../testkit/src/postgres/programs.rs"]
mod programs;

use std::path::PathBuf;

use programs::folder_named_by;

pub(crate) const NO_CLIENT_LIBRARY: &str = "libpq was not found (Debian's package is libpq-dev)";

/// Why the tests cannot run on PostgreSQL, if they cannot.
pub(crate) fn obstacle() -> Option<&'static str> {
    if !has_client_library() {
        return Some(NO_CLIENT_LIBRARY);
    }
    let no_server = "initdb and pg_ctl were not found (Debian's package is postgresql)";
    programs::find().is_none().then_some(no_server)
}

/// Whether libpq can be linked, looking where Diesel's bindings look.
pub(crate) fn has_client_library() -> bool {
    let folders = [
        std::env::var_os("PQ_LIB_DIR").map(PathBuf::from),
        folder_named_by("pkg-config", &["--variable=libdir", "libpq"]),
        folder_named_by("pg_config", &["--libdir"]),
    ];
    let files = ["libpq.so", "libpq.dylib", "libpq.a", "libpq.lib"];
    folders.iter().flatten().any(|folder| files.iter().any(|file| folder.join(file).exists()))
}
