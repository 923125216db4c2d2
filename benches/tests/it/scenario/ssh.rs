//! Clients on other hosts, and cleaning up, against an SSH server of the test's own.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use daytank_testkit::{SshServer, eventually};

use super::{Fixture, check, entries};

const NOTHING: [PathBuf; 0] = [];

fn command(fixture: &Fixture, sshd: &SshServer) -> Command {
    let mut command = fixture.command();
    command.arg("--ssh-config").arg(sshd.client_config());
    command
}

#[test]
fn clients_run_on_each_host_through_tunnels() {
    let Some(sshd) = SshServer::start() else { return };
    let fixture = Fixture::new(&format!(
        "compare = false
        [[client]]
        name = 'far'
        host = {:?}
        writes = 5
        latency = '20ms'
        [[client]]
        writes = 5",
        SshServer::HOSTS
    ));
    // A shell would split this name, and make a file beside the folder.
    let folder = sshd.home().join("-a b';touch x;$(touch y)\\");
    std::fs::create_dir(&folder).unwrap();
    check(command(&fixture, &sshd).arg("--remote-folder").arg(&folder).output(), true);

    assert_eq!(fixture.figures("test", "", "updates"), [15.0]);
    assert!(fixture.figures("test, times", "far", "write p50")[0] >= 20e3);
    // Each host had a session for the copy, and one for its client.
    assert_eq!(sshd.log().matches("Accepted publickey").count(), 4);
    assert_eq!(entries(&folder), NOTHING);
    assert_eq!(entries(&sshd.home()), [folder]);
}

#[test]
fn a_host_can_reach_the_server_without_a_tunnel() {
    let Some(sshd) = SshServer::start() else { return };
    let fixture =
        Fixture::new(&format!("client = {{ host = '{}', writes = 5 }}", SshServer::HOSTS[0]));
    check(command(&fixture, &sshd).args(["--listen", "127.0.0.1"]).output(), true);
    assert_eq!(fixture.figures("test", "", "updates"), [5.0, 5.0]);
}

#[test]
fn a_host_that_fails_is_named_with_its_reason() {
    let Some(sshd) = SshServer::start() else { return };
    let fixture = Fixture::new(&format!(
        "client = {{ host = ['{}', 'stranger'], reads = 1 }}",
        SshServer::HOSTS[0]
    ));
    let printed = check(command(&fixture, &sshd).output(), false);
    assert!(printed.contains("Permission denied"), "{printed}");
    assert!(printed.contains("error: ssh to stranger ended early"), "{printed}");
    assert_eq!(entries(&sshd.home()), NOTHING);
}

#[test]
#[cfg(target_os = "linux")]
fn nothing_is_left_after_an_interrupt_a_kill_or_the_death_of_a_client() {
    let Some(sshd) = SshServer::start() else { return };
    let scenario = format!(
        "client = [{{ reads = 1000, rate = 1 }}, {{ host = '{}', reads = 1000, rate = 1 }}]",
        SshServer::HOSTS[0]
    );
    for (signal, at_client, expected) in [
        ("-INT", false, "interrupted"),
        ("-KILL", true, "client 1 ended early"),
        ("-KILL", false, ""),
    ] {
        let fixture = Fixture::new(&scenario);
        let mut command = command(&fixture, &sshd);
        let running = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let clients = || [fixture.path("temporary"), sshd.home()].map(|it| client_with(&it));
        eventually(|| clients().iter().all(Option::is_some));

        let target = if at_client { clients()[0].unwrap() } else { running.id() };
        check(Command::new("sh").args(["-c", &format!("kill {signal} {target}")]).output(), true);
        let printed = check(running.wait_with_output(), false);
        let is_clean = || clients() == [None, None] && entries(&sshd.home()).is_empty();
        if expected.is_empty() {
            eventually(is_clean);
        } else {
            assert!(printed.contains(expected) && is_clean(), "{printed}");
            assert!(fixture.output("report.html").contains(expected));
            assert_eq!(entries(&fixture.path("temporary")), NOTHING);
        }
    }
}

/// The id of a running client that has this temporary folder, and so is the calling test's.
#[cfg(target_os = "linux")]
fn client_with(temporary: &std::path::Path) -> Option<u32> {
    let variable = format!("TMPDIR={}\0", temporary.display());
    entries("/proc".as_ref()).into_iter().find_map(|process| {
        let read = |name| std::fs::read_to_string(process.join(name)).unwrap_or_default();
        let is_ours =
            read("cmdline").ends_with("\0scenario-client\0") && read("environ").contains(&variable);
        is_ours.then(|| process.file_name()?.to_str()?.parse().ok())?
    })
}
