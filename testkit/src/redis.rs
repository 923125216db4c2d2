//! Throwaway Redis servers and clusters.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use parking_lot::Mutex;
use redis::{Client, FromRedisValue, RedisResult};
use tempfile::TempDir;

use crate::{DEADLINE, eventually};

/// A server on a free loopback port, whose writes survive a kill. It is stopped and its files are
/// removed on drop, or when the process ends, even by a kill.
#[derive(Debug)]
pub struct RedisServer {
    /// A shell that runs the server, and outlives this process to clean up.
    keeper: Mutex<Child>,
    folder: PathBuf,
    port: u16,
    spare_port: u16,
}

/// Three primaries, each with a third of the slots.
#[derive(Debug)]
pub struct RedisCluster {
    nodes: Vec<RedisServer>,
}

/// Whether the server's program is found: `redis-server`, or the one that `DAYTANK_REDIS_SERVER`
/// names, such as `valkey-server`.
///
/// The first call prints a skip. With `DAYTANK_ALL_BACKENDS` set, a skip panics.
pub fn has_redis() -> bool {
    static IS_FOUND: LazyLock<bool> = LazyLock::new(|| {
        let version = Command::new(program()).arg("--version").output();
        if cfg!(unix) && version.is_ok_and(|output| output.status.success()) {
            return true;
        }
        let reason = format!("{} was not found", program().display());
        let all_required = std::env::var_os("DAYTANK_ALL_BACKENDS").is_some();
        assert!(!all_required, "DAYTANK_ALL_BACKENDS is set, but {reason}");
        crate::report_skip("redis", &reason);
        false
    });
    *IS_FOUND
}

impl RedisServer {
    /// Starts a server.
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// Starts a server with more lines of configuration, in which `SPARE_PORT` stands for a second
    /// free port.
    pub fn start_with(settings: &str) -> Self {
        let folder = TempDir::with_prefix("daytank-redis-").expect("a temporary folder").keep();
        let mut keeper = Command::new("sh");
        keeper.args(["-c", include_str!("redis/keeper.sh"), "sh"]).arg(program()).arg(&folder);
        keeper.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        // This takes the keeper out of the reach of Ctrl-C.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut keeper, 0);
        let keeper = Mutex::new(keeper.spawn().expect("a shell to run Redis"));
        let mut server = Self { keeper, folder, port: 0, spare_port: 0 };
        // Another process may take a port between our finding it free and the server binding it.
        for _ in 0..5 {
            [server.port, server.spare_port] = free_ports();
            let settings = format!(
                "bind 127.0.0.1\nport {}\nsave \"\"\nappendonly yes\nappendfsync no\n{}",
                server.port,
                settings.replace("SPARE_PORT", &server.spare_port.to_string()),
            );
            std::fs::write(server.folder.join("settings"), settings).expect("a writable folder");
            if server.order("start") {
                return server;
            }
        }
        panic!("Redis did not start:\n{}", server.log());
    }

    /// The port, which stays the same across restarts.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The port that `SPARE_PORT` stood for.
    pub fn spare_port(&self) -> u16 {
        self.spare_port
    }

    /// The URL to connect to.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command whose words are separated by spaces.
    #[track_caller]
    pub fn run(&self, command: &str) {
        self.query::<()>(command);
    }

    /// Runs a command whose words are separated by spaces, and gives its reply.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &str) -> T {
        match self.try_query(command) {
            Ok(reply) => reply,
            Err(error) => panic!("Redis failed `{command}`: {error}"),
        }
    }

    /// Kills the server, with no chance to clean up.
    pub fn kill(&self) {
        self.order("kill");
    }

    /// Starts a killed server again, and waits until it accepts connections.
    pub fn resume(&self) {
        assert!(self.order("start"), "Redis did not start again:\n{}", self.log());
    }

    fn try_query<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let mut connection = Client::open(self.url())?.get_connection_with_timeout(DEADLINE)?;
        redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query(&mut connection)
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.folder.join("log")).unwrap_or_default()
    }

    fn order(&self, order: &str) -> bool {
        let mut keeper = self.keeper.lock();
        let mut status = String::new();
        writeln!(keeper.stdin.as_mut().expect("piped"), "{order}").is_ok()
            && BufReader::new(keeper.stdout.as_mut().expect("piped")).read_line(&mut status).is_ok()
            && status.trim() == "0"
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        // Waiting closes the keeper's input, which is its signal to clean up.
        let _ = self.keeper.get_mut().wait();
    }
}

impl RedisCluster {
    /// Starts the nodes, and waits until each knows who has every slot.
    pub fn start() -> Self {
        let mut cluster = Self { nodes: Vec::new() };
        for slots in ["0 5460", "5461 10922", "10923 16383"] {
            cluster.add_node().run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        cluster.wait_until_whole();
        cluster
    }

    /// The nodes, in the order in which they were added.
    pub fn nodes(&self) -> &[RedisServer] {
        &self.nodes
    }

    /// Starts one more node, which has no slots, and introduces it to the others.
    pub fn add_node(&mut self) -> &RedisServer {
        let node = RedisServer::start_with(
            "cluster-enabled yes\ncluster-port SPARE_PORT\nrepl-diskless-sync-delay 0",
        );
        node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", self.nodes.len() + 1));
        for other in &self.nodes {
            node.run(&format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.spare_port));
        }
        self.nodes.push(node);
        &self.nodes[self.nodes.len() - 1]
    }

    /// Waits until every node serves its slots, and knows all the others.
    pub fn wait_until_whole(&self) {
        for node in &self.nodes {
            eventually(|| {
                let members = node.query::<String>("CLUSTER NODES");
                node.query::<String>("CLUSTER INFO").contains("cluster_state:ok")
                    && members.lines().count() == self.nodes.len()
                    && !members.contains("handshake")
            });
        }
    }
}

fn program() -> OsString {
    std::env::var_os("DAYTANK_REDIS_SERVER").unwrap_or_else(|| "redis-server".into())
}

fn free_ports() -> [u16; 2] {
    let bind = |()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free loopback port");
    [(); 2].map(bind).map(|listener| listener.local_addr().expect("a bound port").port())
}
