//! The command checks every answer itself. These check what it counts and writes.

use daytank_testkit::{Backend, backends};
use serde_json::Value;

struct Found(Value);

fn experiment(options: &str) -> Result<Found, String> {
    let folder = tempfile::tempdir().unwrap();
    let command = ["experiment", "--quick", "--out", folder.path().to_str().unwrap()];
    crate::run(&command.into_iter().chain(options.split(' ')).collect::<Vec<_>>())?;
    let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("report.html").contains("<svg") && read("results.csv").lines().count() > 1);
    let results: Value = serde_json::from_str(&read("results.json")).unwrap();
    assert_eq!(results["warning"], Value::Null);
    Ok(Found(results))
}

impl Found {
    fn sections(&self) -> &[Value] {
        self.0["sections"].as_array().unwrap()
    }

    /// `path` is the section, the case, the series and the quantity, separated by slashes.
    #[track_caller]
    fn samples(&self, path: &str) -> Vec<f64> {
        let (title, names) = path.split_once('/').unwrap();
        let section = self.sections().iter().find(|it| it["title"] == title).expect(path);
        let is_named =
            |it: &&Value| names.split('/').eq(["case", "series", "quantity"].map(|key| &it[key]));
        let found = section["measurements"].as_array().unwrap().iter().find(is_named).expect(path);
        serde_json::from_value(found["samples"].clone()).unwrap()
    }
}

#[test]
fn every_experiment_runs_and_counts_its_statements() {
    for backend in backends() {
        let found = experiment(&format!("--backend {backend}")).unwrap();
        assert_eq!(found.sections().len(), 8);
        for (path, expected) in [
            ("Start-up/4 tables of 100 rows/no cache/statements until ready", 4.0),
            ("Start-up/4 tables of 250 rows/plain load/statements until loaded", 4.0),
            ("Loading a table/100 rows/plain load/statements", 1.0),
            ("Fetching rows by key/200 rows/Lazy/statements", 1.0),
            ("get_all/250 rows, any share read before/Full/statements, first time", 0.0),
            ("get_all/250 rows, any share read before/no cache/statements, second time", 1.0),
            ("get_all/100 rows, 90% read before/KeysFirst/statements, first time", 1.0),
            ("get_all/100 rows, 50% read before/Lazy/statements, second time", 0.0),
            ("Lookups/250 rows/Lazy/statements per cold get", 1.0),
            ("Lookups/250 rows/Lazy/statements per warm get_by", 0.0),
            ("Lookups/250 rows/Off/statements per warm get", 1.0),
            ("Read latency/100 rows/Background/statements afterwards", 0.0),
            ("Read latency/100 rows/no cache/statements afterwards", 20.0),
        ] {
            assert_eq!(found.samples(path), [expected], "{path} on {backend}");
        }
        let by_chunk =
            |rows| found.samples(&format!("Preload by chunk size/{rows} rows/Full/statements"));
        assert!(by_chunk(10)[0] >= 20.0 && by_chunk(125)[0] < by_chunk(10)[0] / 2.0);
    }
}

#[test]
fn a_subset_is_repeated_as_asked() {
    let options = "--only threads,lookups --strategies plain,lazy --rows 50 \
                   --processes 2 --warm-ups 1 --runs 3";
    let found = experiment(options).unwrap();
    assert_eq!(found.sections().len(), 2);
    assert!(!found.0["sections"].to_string().contains(r#""series":"Full""#));
    assert_eq!(found.samples("Preload by threads/1 thread/plain load/time").len(), 6);
    assert_eq!(found.samples("Lookups/50 rows/Lazy/get, cold").len(), 6);
}

#[test]
fn latency_delays_a_server_and_is_refused_on_a_file() {
    for backend in backends() {
        let found = experiment(&format!(
            "--backend {backend} --only fetch-time --strategies no-cache --rows 50 \
             --latency 30ms --bandwidth 10Mbit"
        ));
        if backend == Backend::Sqlite {
            assert!(found.err().unwrap().contains("need a database server"));
        } else {
            let path = "Fetching rows by key/1 row/no cache/database time";
            assert!(found.unwrap().samples(path)[0] >= 30.0);
        }
    }
}

#[test]
fn a_choice_that_leaves_nothing_is_an_error() {
    let error = experiment("--only threads --strategies off").err().unwrap();
    assert!(error.contains("none of the chosen experiments"), "{error}");
}
