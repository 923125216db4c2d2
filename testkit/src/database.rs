//! A fresh database for each test.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use tempfile::TempDir;

use crate::{Backend, DatabaseServer, Durability, Proxy, TestConnection};

/// An empty database, removed on drop.
///
/// Each SQL method runs on a connection of its own, as an outside writer would. Use
/// [`connect`](Self::connect) for a transaction, or for very many statements.
#[derive(Debug)]
pub struct TestDatabase {
    url: String,
    home: Home,
}

#[derive(Debug)]
enum Home {
    Sqlite { _folder: TempDir },
    Server { server: Arc<DatabaseServer>, name: String },
}

impl TestDatabase {
    /// Creates a database. Those of one backend share a server, which ends with the process.
    pub fn new(backend: Backend) -> Self {
        static POSTGRES: OnceLock<Arc<DatabaseServer>> = OnceLock::new();
        static MARIADB: OnceLock<Arc<DatabaseServer>> = OnceLock::new();
        static MYSQL: OnceLock<Arc<DatabaseServer>> = OnceLock::new();
        let start = || DatabaseServer::start(backend, Durability::Off);
        match backend {
            Backend::Sqlite => {
                let folder = TempDir::with_prefix("daytank-sqlite-").expect("a temporary folder");
                let url = folder.path().join("test.db").display().to_string();
                // An empty file is an empty database, even to those who refuse to create one.
                std::fs::File::create(&url).expect("a file in the temporary folder");
                Self { url, home: Home::Sqlite { _folder: folder } }
            }
            Backend::Postgres => Self::on(POSTGRES.get_or_init(start)),
            Backend::Mariadb => Self::on(MARIADB.get_or_init(start)),
            Backend::Mysql => Self::on(MYSQL.get_or_init(start)),
        }
    }

    /// Creates a database on a server of the caller's, which it may stop and restart. Its text
    /// compares exactly, which on MySQL and MariaDB is not the default.
    pub fn on(server: &Arc<DatabaseServer>) -> Self {
        static CREATED: AtomicU64 = AtomicU64::new(0);
        let name = format!("test_{}", CREATED.fetch_add(1, Ordering::Relaxed));
        let exact = server.backend().exact_collation();
        TestConnection::open(&server.own_url()).execute(&format!("CREATE DATABASE {name} {exact}"));
        Self { url: server.url(&name), home: Home::Server { server: Arc::clone(server), name } }
    }

    /// The URL to connect to, which for SQLite is the file's path.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The kind of database.
    pub fn backend(&self) -> Backend {
        match &self.home {
            Home::Sqlite { .. } => Backend::Sqlite,
            Home::Server { server, .. } => server.backend(),
        }
    }

    /// Starts a proxy before the server, and returns it with this database's URL through it.
    /// SQLite has no server, so it panics there.
    #[track_caller]
    pub fn proxy(&self) -> (Proxy, String) {
        let Home::Server { server, name } = &self.home else {
            panic!("{} is not reached over a network", self.backend());
        };
        let proxy = Proxy::start(server.port());
        let url = server.url_at(proxy.port(), name);
        (proxy, url)
    }

    /// Opens a connection.
    #[track_caller]
    pub fn connect(&self) -> TestConnection {
        TestConnection::open(&self.url)
    }

    /// Runs statements separated by semicolons.
    #[track_caller]
    pub fn execute(&self, sql: &str) {
        self.connect().execute(sql);
    }

    /// The only value of a `SELECT` of an integer.
    #[track_caller]
    pub fn integer(&self, select: &str) -> i64 {
        self.connect().integer(select)
    }

    /// The values of a `SELECT` of one integer column.
    #[track_caller]
    pub fn integers(&self, select: &str) -> Vec<i64> {
        self.connect().integers(select)
    }

    /// The only value of a `SELECT`, cast to text.
    #[track_caller]
    pub fn text(&self, select: &str) -> String {
        self.connect().text(select)
    }

    /// The values of a one-column `SELECT` that gives no NULL, cast to text.
    #[track_caller]
    pub fn texts(&self, select: &str) -> Vec<String> {
        self.connect().texts(select)
    }
}

impl Drop for TestDatabase {
    fn drop(&mut self) {
        // Failure is no loss: the server may be stopped, and its whole folder goes in the end.
        if let Home::Server { server, name } = &self.home
            && let Ok(mut connection) = TestConnection::try_open(&server.own_url())
        {
            let _ = connection.try_execute(&match server.backend() {
                Backend::Postgres => format!("DROP DATABASE {name} WITH (FORCE)"),
                _ => format!("SET lock_wait_timeout = 1; DROP DATABASE {name}"),
            });
        }
    }
}
