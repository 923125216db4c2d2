//! Clients on other hosts.
//!
//! `ssh` hands its command to the host's shell, so the commands here are constants. Paths reach
//! them as lines of input.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::plan::Host;
use super::processes::{Event, Processes};
use super::protocol::MARK;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Clients on other hosts")]
pub(super) struct SshArgs {
    /// A configuration file for ssh, in place of your own.
    #[arg(long, value_name = "FILE")]
    ssh_config: Option<PathBuf>,
    /// Where each host keeps its copy of the program. By default, in its temporary folder.
    #[arg(long, value_name = "FOLDER")]
    remote_folder: Option<String>,
    /// Let the hosts connect straight to this address of this machine, unencrypted. By default the
    /// server stays on loopback, and they reach it through SSH tunnels.
    #[arg(long, value_name = "IP")]
    pub(super) listen: Option<IpAddr>,
}

/// The hosts that have a copy of this program. The copies are removed on drop.
pub(super) struct Hosts<'a> {
    pub(super) args: &'a SshArgs,
    folders: BTreeMap<Host, String>,
    /// One session for each host, whose end removes the copy.
    keepers: Vec<Processes>,
}

/// Takes a folder, a mark, a size and the program. It keeps the program until its input ends, which
/// happens however the command dies. It is one line in single quotes, which every shell passes on.
const KEEPER: &str = concat!(
    r#"sh -c 'IFS= read -r parent && read -r mark && read -r size || exit; "#,
    r#"parent=${parent:-${TMPDIR:-/tmp}}; case $parent in /*) ;; *) parent=$PWD/$parent;; esac; "#,
    r#"folder=$(mktemp -d "$parent/daytank-scenario-XXXXXXXX") || exit; "#,
    r#"clean() { rm -rf "$folder"; }; trap clean EXIT; trap exit HUP INT TERM PIPE; "#,
    r#"head -c "$size" >"$folder/daytank" && chmod 700 "$folder/daytank" && "#,
    r#"printf "%s%s\n" "$mark" "$folder" && cat >/dev/null'"#,
);

/// Takes the folder of the copy, and leaves the rest of the input to the client.
const CLIENT: &str = r#"sh -c 'IFS= read -r folder && exec "$folder/daytank" scenario-client'"#;

const SSH_OPTIONS: &[&str] = &[
    // Nobody could answer a question, with many sessions at once.
    "BatchMode=yes",
    "ConnectTimeout=20",
    "ServerAliveInterval=10",
    // A shared connection would outlive the run, and its tunnels with it.
    "ControlPath=none",
    "ExitOnForwardFailure=yes",
    // A tunnel's port is told at this level.
    "LogLevel=INFO",
];

impl<'a> Hosts<'a> {
    pub(super) fn new(args: &'a SshArgs) -> Self {
        Self { args, folders: BTreeMap::new(), keepers: Vec::new() }
    }

    /// Copies this program to the host, unless it is there already.
    pub(super) fn install(&mut self, host: &Host, limit: Duration) -> Result<()> {
        if self.folders.contains_key(host) {
            return Ok(());
        }
        let parent = self.args.remote_folder.as_deref().unwrap_or_default();
        ensure!(!parent.contains('\n'), "--remote-folder must be one line");
        let program = File::open(std::env::current_exe()?).context("opening this program")?;
        let _progress = crate::progress::bar(&format!("copying the program to {}", host.name()), 1);

        let mut session = Processes::new(limit);
        let number =
            session.start(format!("ssh to {}", host.name()), self.ssh(host, None, KEEPER)?)?;
        session.send(number, format!("{parent}\n{MARK}\n{}\n", program.metadata()?.len()));
        session.stream(number, program);
        let (_, Event::Message(folder)) = session.next()? else { bail!("ssh opened a tunnel") };
        self.folders.insert(host.clone(), folder);
        self.keepers.push(session);
        Ok(())
    }

    /// Starts a client on an installed host, with a tunnel to a loopback port here if one is given.
    pub(super) fn start_client(
        &self,
        processes: &mut Processes,
        name: &str,
        host: &Host,
        tunnel_to: Option<u16>,
    ) -> Result<usize> {
        let command = self.ssh(host, tunnel_to, CLIENT)?;
        let number = processes.start(format!("{name} on {}", host.name()), command)?;
        processes.send(number, format!("{}\n", self.folders[host]));
        Ok(number)
    }

    fn ssh(&self, host: &Host, tunnel_to: Option<u16>, remote: &'static str) -> Result<Command> {
        let mut command = Command::new("ssh");
        command.args(["-T", "-a", "-x"]).args(SSH_OPTIONS.iter().flat_map(|option| ["-o", option]));
        if let Some(config) = &self.args.ssh_config {
            command.arg("-F").arg(std::path::absolute(config)?);
        }
        if let Some(port) = tunnel_to {
            command.arg("-R").arg(format!("127.0.0.1:0:127.0.0.1:{port}"));
        }
        command.args(["--", host.name(), remote]);
        Ok(command)
    }
}

/// The port in the line with which `ssh` announces a tunnel.
pub(super) fn tunnel_port(line: &str) -> Option<u16> {
    let (port, _) = line.strip_prefix("Allocated port ")?.split_once(" for remote forward to ")?;
    port.parse().ok()
}
