//! Each printer against statistics with awkward names.

use std::time::Duration;

use daytank_model::{
    ErrorKind, KeyStats, ObjectStats, Printer, StatementKind, StatementStats, Statistics,
    TableStats, check_printer,
};
use daytank_stats_printer::{JsonPrinter, PrometheusPrinter, TextPrinter};
use serde_json::{Value, json};

const AWKWARD: &str = "a\"b\\c\nd";

fn sample() -> Statistics {
    let mut table = TableStats::default();
    (table.name, table.hits, table.misses, table.rows_held) = ("positions".into(), 7, 2, 5);
    table.lag = Some(Duration::from_millis(250));
    let (total, slowest) = (Duration::from_millis(500), Duration::from_millis(375));
    table.statements = vec![StatementStats::new(StatementKind::Key, 2, total, slowest)];
    let mut set = ObjectStats::default();
    (set.name, set.in_store, set.misses) = (AWKWARD.into(), 1, 3);
    set.keys = Some(vec![KeyStats::new("x\n\u{1b}é".into(), 4, false)]);
    let mut statistics = Statistics::from(table);
    statistics.objects.push(set);
    statistics
}

fn printed(printer: impl Printer, statistics: &Statistics) -> String {
    let mut out = Vec::new();
    printer.print(statistics, &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[test]
fn text_heads_each_cache_and_keeps_names_on_one_line() {
    let expected = r#"Table positions
Number of rows in memory: 5
Number of hits: 7
Number of misses: 2
Number of rows loaded: 0
Number of rows restored: 0
Number of evictions: 0
Number of conflicts: 0
Last confirmed current: 250.0ms ago
Number of key statements: 2 in 500.0ms, slowest 375.0ms

Cache set a"b\c\nd
Number of items in the cache: 1
Keys in the cache:
Key x\n\u{1b}é is accessed 4 times.
Number of items in memory: 0
Number of items in persistent storage: 1
Number of misses: 3
"#;
    assert_eq!(printed(TextPrinter::new(), &sample()), expected);
    assert!(!printed(TextPrinter::new().without_keys(), &sample()).contains("Key"));
}

#[test]
fn json_parses_back_and_lists_keys_only_when_asked() {
    let parse = |printer| serde_json::from_str::<Value>(&printed(printer, &sample())).unwrap();
    let report = parse(JsonPrinter::new().with_keys());
    let (table, set) = (&report["tables"][0], &report["objects"][0]);
    assert_eq!([&table["hits"], &table["lag_seconds"]], [&json!(7), &json!(0.25)]);
    assert_eq!(table.get("budget_used"), Some(&Value::Null));
    assert_eq!(
        table["statements"]["key"],
        json!({"runs": 2, "seconds": 0.5, "slowest_seconds": 0.375})
    );
    assert_eq!(set["name"], AWKWARD);
    assert_eq!(set["keys"], json!([{"key": "x\n\u{1b}é", "accesses": 4, "in_memory": false}]));
    assert_eq!(parse(JsonPrinter::new())["objects"][0].get("keys"), None);
}

#[test]
fn prometheus_escapes_labels_and_keeps_series_distinct() {
    let mut statistics = sample();
    statistics.tables.push(statistics.tables[0].clone());
    let text = printed(PrometheusPrinter::new(), &statistics);
    let hits = r#"# TYPE daytank_table_hits_total counter
daytank_table_hits_total{table="positions"} 7
daytank_table_hits_total{table="positions",copy="2"} 7
"#;
    assert!(text.contains(hits), "{text}");
    assert!(
        text.contains("daytank_statement_seconds_total{table=\"positions\",kind=\"key\"} 0.5\n")
    );
    assert!(text.contains(r#"daytank_objects_in_store{set="a\"b\\c\nd"} 1"#), "{text}");
    assert!(text.lines().all(|line| line.starts_with("# ") || line.starts_with("daytank_")));
    assert!(!text.contains("daytank_table_budget_used"));
}

#[test]
fn a_full_writer_is_a_printing_error() {
    let printers: [&dyn Printer; 3] =
        [&TextPrinter::new(), &JsonPrinter::new(), &PrometheusPrinter::new()];
    for printer in printers {
        let error = printer.print(&sample(), &mut &mut [0; 10][..]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Printing);
    }
}

#[test]
fn every_printer_conforms_and_the_suite_notices_a_raw_name() {
    struct Raw;
    impl Printer for Raw {
        fn print(
            &self,
            statistics: &Statistics,
            out: &mut dyn std::io::Write,
        ) -> daytank_model::Result<()> {
            statistics.tables.iter().for_each(|table| drop(out.write(table.name.as_bytes())));
            Ok(())
        }
    }
    check_printer(&TextPrinter::new()).unwrap();
    check_printer(&JsonPrinter::new().with_keys()).unwrap();
    check_printer(&PrometheusPrinter::new()).unwrap();
    assert!(check_printer(&Raw).unwrap_err().to_string().contains("start a line"));
}
