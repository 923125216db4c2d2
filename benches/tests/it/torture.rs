use std::process::{Command, Stdio};

use daytank_testkit::backends;
use serde_json::Value;

#[test]
fn a_short_torture_breaks_no_promise() {
    // The runs mostly wait, so they go side by side.
    let start = |backend| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_daytank-benches"));
        command.args(["torture", "--seconds", "4", "--json", &format!("--backend={backend}")]);
        command.stdout(Stdio::piped()).spawn().unwrap()
    };
    let runs: Vec<_> = backends().into_iter().map(start).collect();
    for run in runs.into_iter().map(|run| run.wait_with_output().unwrap()).collect::<Vec<_>>() {
        let output = String::from_utf8(run.stdout).unwrap();
        assert!(run.status.success(), "{output}");
        let figures: Value = serde_json::from_str(output.lines().last().unwrap()).unwrap();
        let figure = |name: &str| figures[name].as_u64().unwrap();
        assert!(figure("operations") >= 100 && figure("faults") >= 9, "{output}");
        assert_eq!((figure("wrong_reads"), figure("lost_writes")), (0, 0), "{output}");
    }
}
