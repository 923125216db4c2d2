//! A throwaway SSH server.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::server::{free_port, programs};

/// An OpenSSH server on a free loopback port, which lets the current user in with a key of its own.
///
/// Neither it nor a client that uses [`client_config`](Self::client_config) reads or writes the
/// user's SSH files. It is stopped on drop, or when the process ends.
#[derive(Debug)]
pub struct SshServer {
    /// A shell that stops the server once its input ends.
    keeper: Child,
    folder: TempDir,
}

const KEEPER: &str = r#""$1" -D -f "$2/sshd_config" -E "$2/log" & read -r _; kill $!; wait"#;

impl SshServer {
    /// The names by which a client reaches the server, as if it were two hosts.
    pub const HOSTS: [&str; 2] = ["throwaway-1", "throwaway-2"];

    /// Starts a server, or says that the calling test is skipped if OpenSSH is not installed. With
    /// `DAYTANK_ALL_BACKENDS` set, a skip panics.
    pub fn start() -> Option<Self> {
        let [Some(sshd), Some(keygen), Some(_)] =
            ["sshd", "ssh-keygen", "ssh"].map(programs::daemon)
        else {
            let reason = "sshd and ssh were not found (Debian's package is openssh-server)";
            let is_required = std::env::var_os("DAYTANK_ALL_BACKENDS").is_some();
            assert!(!is_required, "DAYTANK_ALL_BACKENDS is set, but {reason}");
            crate::report_skip(std::thread::current().name().unwrap_or("a test"), reason);
            return None;
        };
        // Another process may take a port between our finding it free and the server binding it.
        let mut log = String::new();
        for _ in 0..3 {
            let server = Self::launch(&sshd, &keygen);
            let has_started = |server: &Self| server.folder.path().join("pid").exists();
            crate::eventually(|| has_started(&server) || server.has_failed());
            if has_started(&server) {
                return Some(server);
            }
            log = server.log();
        }
        panic!("sshd did not start:\n{log}");
    }

    /// The file to give `ssh -F`.
    pub fn client_config(&self) -> PathBuf {
        self.folder.path().join("ssh_config")
    }

    /// The empty folder that sessions have as `HOME` and `TMPDIR`.
    pub fn home(&self) -> PathBuf {
        self.folder.path().join("home")
    }

    /// What the server has logged so far.
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    fn launch(sshd: &Path, keygen: &Path) -> Self {
        let folder = TempDir::with_prefix("daytank-sshd-").expect("a temporary folder");
        for key in ["host_key", "user_key"] {
            let mut command = Command::new(keygen);
            command.args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(folder.path().join(key));
            assert!(command.status().is_ok_and(|status| status.success()), "ssh-keygen failed");
        }
        write_settings(folder.path()).expect("files in the temporary folder");
        // Debian's sshd does not run as root without this empty folder, which its service makes.
        let _ = fs::create_dir("/run/sshd");

        let mut keeper = Command::new("sh");
        keeper.args(["-c", KEEPER, "sh"]).arg(sshd).arg(folder.path());
        keeper.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut keeper, 0);
        Self { keeper: keeper.spawn().expect("a shell to run sshd"), folder }
    }

    fn has_failed(&self) -> bool {
        let log = self.log();
        ["Cannot bind", "terminating", "Missing", "exiting"].iter().any(|word| log.contains(word))
    }
}

impl Drop for SshServer {
    fn drop(&mut self) {
        // Waiting closes the keeper's input.
        let _ = self.keeper.wait();
    }
}

fn write_settings(folder: &Path) -> std::io::Result<()> {
    let port = free_port();
    let (here, hosts) = (folder.display(), SshServer::HOSTS.join(" "));
    let server = format!(
        r#"ListenAddress 127.0.0.1:{port}
        HostKey "{here}/host_key"
        PidFile "{here}/pid"
        AuthorizedKeysFile "{here}/user_key.pub"
        AuthenticationMethods publickey
        StrictModes no
        PermitUserRC no
        SetEnv "HOME={here}/home" "TMPDIR={here}/home"
        "#
    );
    // Every name leads to this server, so that a mistake in a test reaches no other.
    let client = format!(
        r#"Host {hosts}
        IdentityFile "{here}/user_key"
        Host *
        HostName 127.0.0.1
        Port {port}
        HostKeyAlias throwaway
        IdentityFile none
        IdentitiesOnly yes
        IdentityAgent none
        UserKnownHostsFile "{here}/known_hosts"
        GlobalKnownHostsFile /dev/null
        StrictHostKeyChecking yes
        "#
    );
    let host_key = fs::read_to_string(folder.join("host_key.pub"))?;
    fs::write(folder.join("known_hosts"), format!("throwaway {host_key}"))?;
    fs::write(folder.join("sshd_config"), server)?;
    fs::write(folder.join("ssh_config"), client)?;
    fs::create_dir(folder.join("home"))
}
