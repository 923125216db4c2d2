//! A throwaway PostgreSQL, MySQL or MariaDB server.

pub(crate) mod programs;
mod settings;

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;

use crate::Backend;

/// Whether a server waits for the disk.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Durability {
    /// No `fsync`, for tests. Commits still survive a restart of the server.
    Off,
    /// The server's defaults, for benchmarks.
    Ordinary,
}

/// A server on a free loopback port. It is stopped and its files are removed on drop, or when the
/// process ends, even by a kill.
#[derive(Debug)]
pub struct DatabaseServer {
    backend: Backend,
    /// A shell that runs the server's programs, and outlives this process to clean up.
    keeper: Mutex<Child>,
    folder: PathBuf,
    port: u16,
    settings: String,
}

/// Starts a [`DatabaseServer`] that is PostgreSQL.
#[derive(Debug)]
pub enum PostgresServer {}

impl PostgresServer {
    /// See [`DatabaseServer::start`].
    pub fn start(durability: Durability) -> Arc<DatabaseServer> {
        DatabaseServer::start(Backend::Postgres, durability)
    }
}

impl DatabaseServer {
    /// Creates and starts a server. [`TestDatabase::on`](crate::TestDatabase::on) gives databases.
    /// SQLite has no server, so it panics there.
    pub fn start(backend: Backend, durability: Durability) -> Arc<Self> {
        Self::start_with(backend, durability, "")
    }

    /// The same with more options, which spaces separate.
    pub fn start_with(backend: Backend, durability: Durability, options: &str) -> Arc<Self> {
        let (script, programs) = match backend {
            Backend::Sqlite => panic!("SQLite has no server"),
            Backend::Postgres => {
                (include_str!("server/postgres.sh"), programs::postgres().map(|found| vec![found]))
            }
            Backend::Mariadb => {
                (include_str!("server/mysql.sh"), programs::mariadb().map(Vec::from))
            }
            Backend::Mysql => {
                (include_str!("server/mysql.sh"), programs::mysql().map(|found| vec![found; 2]))
            }
        };
        let programs =
            programs.unwrap_or_else(|| panic!("the programs of {backend} were not found"));
        let folder = TempDir::with_prefix(format!("daytank-{backend}-"));
        let folder = folder.expect("a temporary folder").keep();
        let mut keeper = Command::new("sh");
        keeper.args(["-c", script, "sh"]).args(programs).arg(&folder);
        keeper.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        // `PGPORT`, `MYSQL_HOME` and their kin are meant for the user's own server.
        keeper.env_clear().envs(std::env::vars_os().filter(|(name, _)| {
            let starts = |prefix: &str| name.as_encoded_bytes().starts_with(prefix.as_bytes());
            !["PG", "MYSQL", "MARIADB", "NOTIFY_SOCKET"].into_iter().any(starts)
        }));
        #[cfg(unix)]
        detach(&mut keeper, &folder);
        let keeper = Mutex::new(keeper.spawn().expect("a shell to run the server"));

        let settings = format!("{} {options}", settings::for_running(backend, durability));
        let mut server = Self { backend, keeper, folder, port: 0, settings };
        server.insist(&format!("create {}", settings::for_creating(backend, &server.folder)));
        // Another process may take a port between our finding it free and the server binding it.
        for _ in 0..5 {
            server.port = free_port();
            if server.order(&server.start_order()) {
                return Arc::new(server);
            }
        }
        panic!("{backend} did not start:\n{}", server.log());
    }

    /// The kind of server.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// The port, which stays the same across restarts.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL of a database on this server, as its superuser.
    pub fn url(&self, database: &str) -> String {
        self.url_at(self.port, database)
    }

    /// Stops the server, closing its connections and keeping its data.
    pub fn stop(&self) {
        self.insist("stop");
    }

    /// Ends the server as a crash would, so that it has to recover when it resumes.
    pub fn kill(&self) {
        self.insist("kill");
    }

    /// Starts a stopped server again, and waits until it accepts connections.
    pub fn resume(&self) {
        self.insist(&self.start_order());
    }

    /// Stops the server and starts it again.
    pub fn restart(&self) {
        self.stop();
        self.resume();
    }

    /// Copies a stopped server's files aside, as a backup would.
    pub fn back_up(&self) {
        self.copy_files("data", "backup");
    }

    /// Puts the files from [`DatabaseServer::back_up`] in place of a stopped server's.
    pub fn restore(&self) {
        std::fs::remove_dir_all(self.folder.join("data")).expect("the server's files");
        self.copy_files("backup", "data");
    }

    fn copy_files(&self, from: &str, to: &str) {
        let status = Command::new("cp").current_dir(&self.folder).args(["-Rp", from, to]).status();
        assert!(status.is_ok_and(|status| status.success()), "cannot copy {from} to {to}");
    }

    /// What the server has logged so far.
    pub fn log(&self) -> String {
        let bytes = std::fs::read(self.folder.join("log")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub(crate) fn url_at(&self, port: u16, database: &str) -> String {
        let user = if self.backend == Backend::Postgres { "postgres" } else { "root" };
        format!("{}://{user}@127.0.0.1:{port}/{database}", self.backend)
    }

    /// The URL of a database that is always there.
    pub(crate) fn own_url(&self) -> String {
        self.url(if self.backend == Backend::Postgres { "postgres" } else { "mysql" })
    }

    fn start_order(&self) -> String {
        format!("start --port={} {}", self.port, self.settings)
    }

    fn insist(&self, order: &str) {
        assert!(self.order(order), "{} failed to {order}:\n{}", self.backend, self.log());
    }

    fn order(&self, order: &str) -> bool {
        let mut keeper = self.keeper.lock();
        let mut status = String::new();
        writeln!(keeper.stdin.as_mut().expect("piped"), "{order}").is_ok()
            && BufReader::new(keeper.stdout.as_mut().expect("piped")).read_line(&mut status).is_ok()
            && status.trim() == "0"
    }
}

impl Drop for DatabaseServer {
    fn drop(&mut self) {
        // Waiting closes the keeper's input, which is its signal to clean up.
        let _ = self.keeper.get_mut().wait();
    }
}

pub(crate) fn free_port() -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    listener.and_then(|listener| listener.local_addr()).expect("a free loopback port").port()
}

/// Takes the keeper out of the reach of Ctrl-C, and out of root, as whom no server will run.
#[cfg(unix)]
pub(crate) fn detach(keeper: &mut Command, folder: &std::path::Path) {
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::process::CommandExt;

    keeper.process_group(0);
    if folder.metadata().expect("the folder just made").uid() == 0 {
        let [user, group] = ["-u", "-g"].map(|flag| {
            let output = Command::new("id").args([flag, "nobody"]).output().expect("`id` to run");
            String::from_utf8_lossy(&output.stdout).trim().parse().expect("a user named nobody")
        });
        std::os::unix::fs::chown(folder, Some(user), Some(group)).expect("root to give a folder");
        keeper.uid(user).gid(group);
    }
}
