//! The databases that tests can run against.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::LazyLock;

use crate::server::programs;

/// A kind of database. Every variant exists whatever the features; [`backends`] lists the usable.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Backend {
    /// A file, through the bundled library.
    Sqlite,
    /// A throwaway server. It needs the `postgres` feature and the server's programs.
    Postgres,
    /// A throwaway server. It needs the `mariadb` feature and the server's programs.
    Mariadb,
    /// A throwaway server. It needs the `mysql` feature and the server's programs.
    Mysql,
}

/// The backends that are compiled in and whose server programs are found.
///
/// The first call prints which are skipped. With `DAYTANK_ALL_BACKENDS` set, a skip panics.
/// `DAYTANK_ONLY` requires one backend, and leaves out the others.
pub fn backends() -> Vec<Backend> {
    static USABLE: LazyLock<Vec<Backend>> = LazyLock::new(|| {
        let is_set = |name| std::env::var_os(name).is_some();
        let all_required = is_set("DAYTANK_ALL_BACKENDS") || is_set("DAYTANK_ONLY");
        let is_usable = |backend: &Backend| {
            let Some(reason) = backend.obstacle() else { return true };
            assert!(!all_required, "{backend} is required, but is out: {reason}");
            crate::report_skip(backend.name(), reason);
            false
        };
        let only = std::env::var("DAYTANK_ONLY").ok();
        let only = only.map(|name| name.parse::<Backend>().expect("a backend in DAYTANK_ONLY"));
        let asked = Backend::ALL.iter().filter(|backend| only.is_none_or(|only| only == **backend));
        asked.copied().filter(is_usable).collect()
    });
    USABLE.clone()
}

impl Backend {
    /// Every backend, usable here or not.
    pub const ALL: &[Backend] =
        &[Backend::Sqlite, Backend::Postgres, Backend::Mariadb, Backend::Mysql];

    /// The name that command lines and Cargo features use.
    pub fn name(self) -> &'static str {
        match self {
            Backend::Sqlite => "sqlite",
            Backend::Postgres => "postgres",
            Backend::Mariadb => "mariadb",
            Backend::Mysql => "mysql",
        }
    }

    /// Whether it is MySQL or MariaDB.
    pub fn is_mysql_like(self) -> bool {
        matches!(self, Backend::Mariadb | Backend::Mysql)
    }

    /// The clause that makes text compare as it does in Rust, where it does not by default.
    pub fn exact_collation(self) -> &'static str {
        match self {
            Backend::Sqlite | Backend::Postgres => "",
            Backend::Mariadb => "COLLATE utf8mb4_nopad_bin",
            Backend::Mysql => "COLLATE utf8mb4_0900_bin",
        }
    }

    /// One of the programs that come with its server, such as `pg_dump`.
    pub fn program(self, name: &str) -> PathBuf {
        let server = match self {
            Backend::Sqlite => None,
            Backend::Postgres => programs::postgres().map(|folder| folder.join("initdb")),
            Backend::Mariadb => programs::mariadb().map(|[_, installer]| installer),
            Backend::Mysql => programs::mysql(),
        };
        // The server's folder may have links to only a few of them.
        let beside = server.and_then(|found| Some(found.canonicalize().ok()?.with_file_name(name)));
        beside.filter(|program| program.exists()).unwrap_or_else(|| name.into())
    }

    /// Why this backend cannot be used here, if it cannot.
    pub fn obstacle(self) -> Option<&'static str> {
        match self {
            Backend::Sqlite => None,
            Backend::Postgres if !cfg!(feature = "postgres") => {
                Some("built without the `postgres` feature")
            }
            Backend::Postgres => {
                programs::postgres().is_none().then_some("initdb and pg_ctl were not found")
            }
            Backend::Mariadb if !cfg!(feature = "mariadb") => {
                Some("built without the `mariadb` feature")
            }
            Backend::Mariadb => programs::mariadb()
                .is_none()
                .then_some("mariadbd and mariadb-install-db were not found"),
            Backend::Mysql if !cfg!(feature = "mysql") => Some("built without the `mysql` feature"),
            Backend::Mysql => programs::mysql().is_none().then_some("MySQL's mysqld was not found"),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Backend {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Backend::ALL.iter().copied().find(|backend| backend.name() == name).ok_or_else(|| {
            let names: Vec<_> = Backend::ALL.iter().map(|backend| backend.name()).collect();
            format!("expected one of: {}", names.join(", "))
        })
    }
}
