use std::path::Path;
use std::process::{Child, Command, Stdio};

use daytank_testkit::{Backend, backends};
use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_daytank-benches");

/// A run goes on past its seconds until it has exercised everything, and fails if it cannot.
#[test]
fn a_short_torture_breaks_no_promise() {
    // With long pauses the runs mostly wait, so two go side by side. More would starve their clients.
    let start = |&backend| start(Path::new(PROGRAM), backend, 1, 100).unwrap();
    let mut backends = backends();
    backends.sort_by_key(|it| matches!(it, Backend::Postgres | Backend::Mariadb));
    let pairs = backends.chunks(2).map(|pair| Vec::from_iter(pair.iter().map(start)));
    for (has_passed, figures, output) in
        pairs.flat_map(|it| Vec::from_iter(it.into_iter().map(finish)))
    {
        assert!(has_passed, "{output}");
        let figure = |name: &str| figures[name].as_u64().unwrap();
        assert!(figure("operations") >= 1000 && figure("commits") >= 8, "{output}");
        assert_eq!(figure("operations"), figure("reads") + figure("commits"), "{output}");
        assert_eq!((figure("wrong_reads"), figure("lost_writes")), (0, 0), "{output}");
    }
}

/// This is the bug `id-cursor`. It lies in a statement's text, so it can be planted in a copy of
/// the built program, which takes no second build. Other systems refuse to run a changed program.
#[cfg(all(target_os = "linux", feature = "postgres"))]
#[test]
fn a_seeded_bug_is_caught() {
    use std::io::{BufRead, Cursor};

    const SOUND: &str = "WHERE pg_visible_in_snapshot(open, w.new)";
    if !backends().contains(&Backend::Postgres) {
        return;
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let copy = folder.path().join("daytank-benches");
    std::fs::copy(PROGRAM, &copy).unwrap();
    let (mut program, mut planted) = (Cursor::new(std::fs::read(&copy).unwrap()), 0);
    while program.skip_until(b'W').unwrap() > 0 {
        let at = program.position() as usize - 1;
        if program.get_ref()[at..].starts_with(SOUND.as_bytes()) {
            let faulty = format!("{:1$}", "WHERE false", SOUND.len());
            program.get_mut()[at..][..SOUND.len()].copy_from_slice(faulty.as_bytes());
            planted += 1;
        }
    }
    assert!(planted > 0, "the program no longer has `{SOUND}`");
    std::fs::write(&copy, program.into_inner()).unwrap();

    let mut outputs = String::new();
    for seed in 1..=5 {
        // The file is busy while a child that another test is starting still has it open.
        let mut run = None;
        daytank_testkit::eventually(|| {
            run = start(&copy, Backend::Postgres, seed, 25).ok();
            run.is_some()
        });
        let (has_passed, figures, output) = finish(run.unwrap());
        // A run that fails keeps its history.
        if let Some((_, rest)) = output.split_once("the history and logs are in ") {
            std::fs::remove_dir_all(rest.split_once(": ").unwrap().0).unwrap();
        }
        if !has_passed && figures["wrong_reads"].as_u64() > Some(0) {
            return;
        }
        outputs += &output;
    }
    panic!("no run found a wrong read:\n{outputs}");
}

fn start(program: &Path, backend: Backend, seed: u64, pause_ms: u64) -> std::io::Result<Child> {
    let mut command = Command::new(program);
    command.args(["torture", "--seconds=4", "--operations=1000", "--json"]);
    command.args([format!("--backend={backend}"), format!("--seed={seed}")]);
    command.arg(format!("--pause-ms={pause_ms}"));
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
}

/// Whether it passed, its figures, and all that it printed.
fn finish(run: Child) -> (bool, Value, String) {
    let run = run.wait_with_output().unwrap();
    let [output, errors] = [run.stdout, run.stderr].map(|text| String::from_utf8(text).unwrap());
    let figures = output.lines().last().and_then(|line| serde_json::from_str(line).ok());
    (run.status.success(), figures.unwrap_or_default(), output + &errors)
}
