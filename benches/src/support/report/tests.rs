use super::*;

fn run(speedup: f64) -> Report {
    let mut report = Report::new("title");
    report.measurement("time", 3.0, "s");
    report.figure("speedup", speedup, Target::AtLeast { bar: 1.0, goal: 2.0 });
    report
}

#[test]
fn a_verdict_follows_the_direction_of_its_target() {
    let up = Target::AtLeast { bar: 1.7, goal: 2.5 };
    let down = Target::AtMost { bar: 0.8, goal: 0.5 };
    let expected = ["BAR MISSED", "BAR MISSED", "bar met", "goal met"];
    assert_eq!([f64::NAN, 1.6, 1.7, 2.5].map(|value| up.verdict(&[value])), expected);
    assert_eq!([f64::NAN, 0.9, 0.8, 0.4].map(|value| down.verdict(&[value])), expected);
}

#[test]
fn the_json_is_flat_and_holds_only_finite_figures() {
    let mut report = run(1.5);
    assert_eq!(report.json().unwrap().to_string(), r#"{"speedup":1.5}"#);
    report.plain_figure("gain", f64::INFINITY);
    assert!(report.json().unwrap_err().to_string().contains("gain"));
}

#[test]
fn several_runs_give_a_range_that_is_judged_by_the_worst() {
    let mut report = run(1.5);
    [4.0, 0.5].into_iter().for_each(|speedup| report.add_run(run(speedup)).unwrap());
    let expected = r#"{"speedup":1.5,"speedup_max":4.0,"speedup_min":0.5}"#;
    assert_eq!(
        report.json().unwrap(),
        serde_json::from_str::<serde_json::Value>(expected).unwrap()
    );
    let table = report.to_string();
    for text in ["  3.00 s", "0.50 to 4.00", "BAR MISSED in 1 of 3 runs"] {
        assert!(table.contains(text), "{table}");
    }
    assert!(report.add_run(Report::new("another")).is_err());
}
