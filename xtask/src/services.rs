//! Which of the servers that tests start can be used on this machine.

#[path = "../../testkit/src/server/programs.rs"]
mod programs;

use std::path::PathBuf;

use programs::{daemon, folder_named_by};

/// A kind of server.
pub(crate) struct Service {
    pub(crate) name: &'static str,
    /// The feature whose tests need it. Tests under no feature skip themselves.
    pub(crate) feature: Option<&'static str>,
    library: Option<Need>,
    programs: Need,
}

struct Need {
    is_met: fn() -> bool,
    complaint: &'static str,
}

pub(crate) const SERVICES: &[Service] = &[
    Service {
        name: "PostgreSQL",
        feature: Some("postgres"),
        library: Some(Need {
            is_met: has_libpq,
            complaint: "libpq was not found (Debian's package is libpq-dev)",
        }),
        programs: Need {
            is_met: || programs::postgres().is_some(),
            complaint: "initdb and pg_ctl were not found (Debian's package is postgresql)",
        },
    },
    Service {
        name: "MariaDB",
        feature: Some("mariadb"),
        library: Some(Need {
            is_met: has_libmariadb,
            complaint: "libmariadb was not found (Debian's package is libmariadb-dev)",
        }),
        programs: Need {
            is_met: || programs::mariadb().is_some(),
            complaint: "mariadbd was not found (Debian's package is mariadb-server)",
        },
    },
    Service {
        name: "MySQL",
        feature: Some("mysql"),
        library: Some(Need {
            is_met: has_libmariadb,
            complaint: "no MySQL client library was found (Debian's package is libmariadb-dev)",
        }),
        programs: Need {
            is_met: || programs::mysql().is_some(),
            complaint: "MySQL's mysqld was not found (DAYTANK_MYSQL can name its folder)",
        },
    },
    Service {
        name: "Redis",
        feature: Some("redis"),
        library: None,
        programs: Need {
            is_met: || daemon("redis-server").is_some(),
            complaint: "redis-server was not found (Debian's package is redis-server)",
        },
    },
    Service {
        name: "PgBouncer",
        feature: None,
        library: None,
        programs: Need {
            is_met: || daemon("pgbouncer").is_some(),
            complaint: "pgbouncer was not found (Debian's package is pgbouncer)",
        },
    },
    Service {
        name: "SSH",
        feature: None,
        library: None,
        programs: Need {
            is_met: || ["sshd", "ssh", "ssh-keygen"].iter().all(|name| daemon(name).is_some()),
            complaint: "sshd or ssh was not found (Debian's packages are openssh-server and \
                        openssh-client)",
        },
    },
];

impl Service {
    /// Why the code for it cannot be built, if it cannot.
    pub(crate) fn missing_library(&self) -> Option<&'static str> {
        self.library.as_ref()?.unmet()
    }

    /// Why the tests cannot run on it, if they cannot.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        self.missing_library().or_else(|| self.programs.unmet())
    }
}

impl Need {
    fn unmet(&self) -> Option<&'static str> {
        (!(self.is_met)()).then_some(self.complaint)
    }
}

/// Whether libpq can be linked, looking where Diesel's bindings look.
fn has_libpq() -> bool {
    let folders = [
        std::env::var_os("PQ_LIB_DIR").map(PathBuf::from),
        folder_named_by("pkg-config", &["--variable=libdir", "libpq"]),
        folder_named_by("pg_config", &["--libdir"]),
    ];
    let files = ["libpq.so", "libpq.dylib", "libpq.a", "libpq.lib"];
    folders.iter().flatten().any(|folder| files.iter().any(|file| folder.join(file).exists()))
}

/// The same for MariaDB's client library, for which MySQL's may stand in.
fn has_libmariadb() -> bool {
    let is_known =
        |name: &&str| folder_named_by("pkg-config", &["--variable=libdir", name]).is_some();
    std::env::var_os("MYSQLCLIENT_LIB_DIR").is_some()
        || ["libmariadb", "mysqlclient"].iter().any(is_known)
}
