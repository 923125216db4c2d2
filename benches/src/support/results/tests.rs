use super::sheet::number;
use super::*;

const TIME: Quantity = Quantity::new("time", "ms");

/// Writes one section, and returns a reader of the files.
fn written(section: Section) -> impl Fn(&str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut results = Results::new(section.title.clone());
    results.fact(section.title.clone(), section.title.clone());
    results.method(section.title.clone());
    results.warning = Some(section.title.clone());
    results.sections.push(section);
    results.write(folder.path()).unwrap();
    move |name| fs::read_to_string(folder.path().join(name)).unwrap()
}

fn charted(title: &str) -> Section {
    Section::new(title, title).chart(Chart::bars(TIME)).chart(Chart::lines(TIME, title))
}

#[test]
fn samples_accumulate_into_every_format() {
    let mut section = charted("Reads");
    section.record(Case::at(5.0, "5 rows"), "Lazy", TIME, [1.0, f64::NAN, 21.0]);
    section.record("5 rows", "Lazy", TIME, [11.0]);
    section.record("6 rows", "Lazy", TIME, []);
    let read = written(section);

    let lines: Vec<_> = read("results.csv").lines().map(String::from).collect();
    assert_eq!(lines[1..], ["1,Reads,5 rows,Lazy,time,ms,3,11.0,11.0,10.0,1.0,3.0,19.0,21.0"]);
    let json: serde_json::Value = serde_json::from_str(&read("results.json")).unwrap();
    assert_eq!(json["sections"][0]["measurements"][0]["samples"].to_string(), "[1.0,21.0,11.0]");
    let page = read("report.html");
    assert!(page.contains("<td>11<small>3–19</small></td>") && page.contains("Hardware"));
    assert!(page.contains(&read("reads-time.svg")) && page.contains(&read("reads-time.2.svg")));
}

#[test]
fn text_stays_text() {
    let text = "=<b>&\"../x\"";
    let mut section = charted(text);
    section.record(Case::at(1.0, text), text, TIME, [1.0]);
    let read = written(section);

    assert!(!read("report.html").contains("<b>"));
    assert!(read("b-x-time.svg").contains("=&lt;b&gt;&amp;"));
    let csv = read("results.csv");
    let line = csv::Reader::from_reader(csv.as_bytes()).records().next().unwrap().unwrap();
    assert_eq!(line[3], format!("'{text}"));
}

#[test]
fn values_far_apart_get_a_logarithmic_axis() {
    for (values, expected) in [
        ([0.0, 0.0, 0.0], false),
        ([0.0, 3.0, 90.0], false),
        ([-5.0, 1.0, 900.0], false),
        ([0.0, 0.00002, 9000.0], true),
    ] {
        let mut section = charted("Reads");
        for (place, value) in (0..).zip(values) {
            section.record(Case::at(place.into(), place.to_string()), "Lazy", TIME, [value]);
        }
        assert_eq!(written(section)("report.html").contains("log scale"), expected, "{values:?}");
    }
}

#[test]
fn numbers_are_short() {
    let values = [0.0, 0.001234, 1.5, 12.34, 99.99, 123.4, 7.0, 1234.5678, -750_000.0];
    let expected = ["0", "0.00123", "1.50", "12.3", "100", "123", "7", "1,235", "-750,000"];
    assert_eq!(values.map(number), expected);
}
