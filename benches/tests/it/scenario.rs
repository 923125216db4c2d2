//! `scenario`, with real servers and client processes.

#[cfg(unix)]
mod ssh;

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use daytank_testkit::{Backend, backends};
use serde_json::Value;
use tempfile::TempDir;

/// A folder with a scenario file, and room for the command's output and temporary files.
struct Fixture(TempDir);

impl Fixture {
    fn new(scenario: &str) -> Self {
        let fixture = Self(TempDir::new().unwrap());
        std::fs::write(fixture.path("test.toml"), scenario).unwrap();
        std::fs::create_dir(fixture.path("temporary")).unwrap();
        fixture
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self) -> Command {
        let mut command = self.command_without_file();
        command.arg(self.path("test.toml")).env("TMPDIR", self.path("temporary"));
        command
    }

    fn command_without_file(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_daytank-benches"));
        command.args(["scenario", "--timeout", "60s", "--output"]).arg(self.path("output"));
        command
    }

    fn output(&self, name: &str) -> String {
        std::fs::read_to_string(self.path("output").join(name)).unwrap()
    }

    /// A figure of `results.json`, with the near cache and without it.
    #[track_caller]
    fn figures(&self, section: &str, case: &str, quantity: &str) -> Vec<f64> {
        let results: Value = serde_json::from_str(&self.output("results.json")).unwrap();
        let mut sections = results["sections"].as_array().unwrap().iter();
        let section = sections.find(|it| it["title"] == section).expect("the section");
        let all = section["measurements"].as_array().unwrap().iter();
        let found = all.filter(|it| it["case"] == case && it["quantity"] == quantity);
        found.map(|it| it["median"].as_f64().unwrap()).collect()
    }
}

/// Checks whether the command succeeded, and returns all that it printed.
#[track_caller]
fn check(output: std::io::Result<Output>, succeeds: bool) -> String {
    let Output { status, stdout, stderr } = output.unwrap();
    let text = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert_eq!(status.success(), succeeds, "{text}");
    text
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn the_shipped_scenarios_run_with_and_without_the_near_cache() {
    let files = entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../scenarios"));
    let fixture = Fixture::new("");
    let printed = check(fixture.command_without_file().arg("--quick").args(files).output(), true);

    assert_eq!(printed.matches("No update was lost").count(), 5, "{printed}");
    assert_eq!(fixture.figures("One client", "", "updates"), [30.0, 30.0]);
    assert_eq!(fixture.figures("One client, times", "writer", "conflicts"), [0.0, 0.0]);
    assert_eq!(fixture.figures("Two clients racing", "", "updates"), [60.0, 60.0]);
    assert_eq!(fixture.figures("Read/write ratio", "read_percent = 90", "updates"), [6.0, 6.0]);
    let hits = fixture.figures("Readers only, times", "readers", "hits");
    assert!(hits[0] > 0.0 && hits[1] == 0.0, "{hits:?}");
    for quantity in ["to error p50", "to error mean", "to success p50", "to success mean"] {
        assert_eq!(fixture.figures("Forced conflicts, retries", "slow writer", quantity).len(), 2);
    }
    assert!(fixture.output("results.csv").contains("read p99"));
    assert!(fixture.output("report.html").contains("<svg"));
}

#[test]
fn racing_clients_lose_nothing_on_any_database_server() {
    for backend in backends().into_iter().filter(|backend| *backend != Backend::Sqlite) {
        let fixture = Fixture::new("accounts = 2\n[[client]]\nprocesses = 2\nwrites = 20");
        let mut command = fixture.command_without_file();
        command.args(["--backend", backend.name()]).arg(fixture.path("test.toml"));
        check(command.output(), true);
        assert_eq!(fixture.figures("test", "", "updates"), [40.0, 40.0]);
    }
}

#[test]
fn a_client_that_overwrites_is_caught_losing_updates() {
    let fixture = Fixture::new(
        "compare = false
        [[client]]
        writes = 20
        pause = '20ms'
        on_conflict = 'overwrite'
        [[background]]
        writes = 1
        rate = 100",
    );
    let printed = check(fixture.command().output(), false);
    assert!(printed.contains("error: the final balances are wrong in: test"), "{printed}");
    assert!(fixture.figures("test", "", "lost")[0] > 0.0);
    assert!(fixture.output("report.html").contains("THE BALANCES ARE WRONG"));
}

#[test]
fn each_client_gets_its_own_latency_cache_and_pace() {
    let fixture = Fixture::new(
        "accounts = 1000
        compare = false
        client = [
            { name = '<far>', reads = 3, latency = '40ms', cache = 'off' },
            { name = 'small', reads = 200, cache = 2, keys = 'zipf' },
            { name = 'bytes', reads = 20, cache = '64 KiB' },
        ]",
    );
    check(fixture.command().output(), true);
    assert!(fixture.figures("test, times", "<far>", "read p50")[0] >= 40e3);
    assert!(fixture.figures("test, times", "small", "hits")[0] < 25.0);
    assert!(!fixture.output("report.html").contains("<far>"));
    assert_eq!(entries(&fixture.path("temporary")), [] as [PathBuf; 0]);

    for work in
        ["writes = 3, pause = '100ms'", "reads = 4, rate = 10", "reads = 1, duration = '300ms'"]
    {
        let fixture = Fixture::new(&format!("client = {{ {work}, cache = 'off' }}"));
        check(fixture.command().output(), true);
        assert!(fixture.figures("test", "", "time")[0] >= 0.3);
    }
}

#[test]
fn a_sweep_runs_every_value_and_round_and_gives_a_verdict() {
    let fixture =
        Fixture::new("rounds = 2\nclient = { writes = 2 }\nsweep = { processes = [1, 2] }");
    let printed = check(fixture.command().output(), true);
    assert_eq!(fixture.figures("test", "processes = 2", "updates"), [4.0, 4.0]);
    assert_eq!(fixture.figures("test", "processes = 2", "speed-up").len(), 1);
    assert!(printed.contains("The near cache ") && printed.contains("of 24 in all"), "{printed}");
}

#[test]
fn a_mistake_in_any_file_stops_the_command_before_it_starts() {
    let fixture = Fixture::new("[[client]]\nreads = 1");
    std::fs::write(fixture.path("second.toml"), "[[client]]\nraeds = 1").unwrap();
    let printed = check(fixture.command().arg(fixture.path("second.toml")).output(), false);
    assert!(printed.contains("second.toml, line 2: `raeds` is not a setting"), "{printed}");
    assert!(!fixture.path("output").exists());
}
