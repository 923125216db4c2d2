//! A throwaway PgBouncer.

use std::fs;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::server::{detach, free_port, programs};
use crate::{Proxy, TestConnection, TestDatabase, eventually};

/// Runs the pooler until this process closes the shell's input, however it ends.
const KEEPER: &str =
    r#""$1" "$2/settings" </dev/null >"$2/log" 2>&1 & read -r _; kill -9 $!; rm -rf "$2""#;

/// PgBouncer in transaction mode, in front of one database. Its two server connections take turns.
#[derive(Debug)]
pub struct PgBouncer {
    keeper: Child,
    port: u16,
    url: String,
}

impl PgBouncer {
    /// Starts one, or says that the calling test is skipped if the program is not found.
    pub fn start(database: &TestDatabase) -> Option<Self> {
        let program = crate::required(programs::daemon("pgbouncer"), "pgbouncer was not found")?;
        let (address, name) = database.url().rsplit_once('/').expect("a server's URL");
        let (server_port, port) = (address.rsplit(':').next().expect("a port"), free_port());
        let folder = TempDir::with_prefix("daytank-pgbouncer-").expect("a temporary folder").keep();
        let settings = format!(
            "[databases]\n{name} = host=127.0.0.1 port={server_port} user=postgres\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = any\npool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n\
             server_login_retry = 1\n"
        );
        fs::write(folder.join("settings"), settings).expect("a writable folder");
        let mut keeper = Command::new("sh");
        keeper.args(["-c", KEEPER, "sh"]).arg(program).arg(&folder).stdin(Stdio::piped());
        detach(keeper.current_dir("/"), &folder);
        let keeper = keeper.spawn().expect("a shell to run PgBouncer");
        let url = format!("postgres://postgres@127.0.0.1:{port}/{name}");
        eventually(|| TestConnection::try_open(&url).is_ok());
        Some(Self { keeper, port, url })
    }

    /// The database's URL through the pooler.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Starts a proxy before the pooler, and returns it with the database's URL through both.
    pub fn proxy(&self) -> (Proxy, String) {
        let proxy = Proxy::start(self.port);
        let url = self.url.replace(&format!(":{}/", self.port), &format!(":{}/", proxy.port()));
        (proxy, url)
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.keeper.wait();
    }
}
