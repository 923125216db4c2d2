//! Each command compares its sides' answers itself, and fails if they differ.

use std::collections::BTreeMap;

use daytank_testkit::backends;

fn check<const N: usize>(benchmark: &str, expected_figures: [&str; N]) {
    for backend in backends() {
        let figures = figures(&format!("{benchmark} --rows 2000 --backend {backend}"));
        assert_eq!(figures.into_keys().collect::<Vec<_>>(), expected_figures);
    }
}

fn figures(arguments: &str) -> BTreeMap<String, f64> {
    let command = format!("bench {arguments} --rounds 1 --json");
    let output = crate::run(&command.split(' ').collect::<Vec<_>>()).unwrap();
    serde_json::from_str(output.lines().last().unwrap()).unwrap()
}

#[test]
fn objects() {
    assert!(figures("objects --objects 100 --calls 100").contains_key("spill_speedup"));
}

#[test]
#[cfg(feature = "peers")]
fn traces_in_which_everything_fits_leave_no_gap() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "1\n2\n1\n3\n2\n").unwrap();
    let figures = figures(&format!("traces --trace {} --capacity 100", file.path().display()));
    assert_eq!(figures["worst_gap"], 0.0);
}

#[test]
#[cfg(target_os = "linux")]
fn load() {
    check(
        "load",
        [
            "first_get_speedup",
            "first_get_vs_find",
            "hit_vs_find",
            "memory_vs_stream",
            "peak_memory_ratio",
            "preload_speedup",
            "preload_vs_stream",
        ],
    );
}

#[test]
#[cfg(target_os = "linux")]
fn several_runs_give_a_range() {
    let found = figures("load --rows 100 --runs 3");
    let [least, median, most] =
        ["_min", "", "_max"].map(|end| found[&format!("preload_speedup{end}")]);
    assert!(least <= median && median <= most && least < most, "{found:?}");
}

#[test]
#[cfg(feature = "remote")]
fn fleet() {
    for backend in backends() {
        let found =
            figures(&format!("fleet --rows 2000 --services 2 --window 20ms --backend {backend}"));
        // The rest are the catalog's, the log's, and the ends of ranges.
        let tables =
            ["cold", "snapshot", "server"].map(|way| found[&format!("{way}_2_rows")] / 2000.0);
        assert_eq!(tables.map(f64::floor), [2.0, 0.0, 1.0], "on {backend}: {found:?}");
        assert!(found["snapshot_2_statements"] >= 2.0, "on {backend}: {found:?}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn growth() {
    check("growth", ["memory_per_row_ratio", "time_per_row_ratio"]);
}

#[test]
#[cfg(target_os = "linux")]
fn restart() {
    check(
        "restart",
        [
            "ready_speedup",
            "ready_vs_cold",
            "ready_vs_find",
            "warm_speedup",
            "warm_vs_cold",
            "warm_vs_stream",
        ],
    );
}

#[test]
#[cfg(feature = "peers")]
fn hits() {
    check("hits --reads 5000", ["churn_vs_moka", "vs_dashmap", "vs_moka", "vs_quick_cache"]);
}

#[test]
#[cfg(feature = "peers")]
fn coherence() {
    for backend in backends() {
        let sizes = "--rows 2000 --bulk-rows 2000 --writes 20";
        let mut found = figures(&format!("coherence {sizes} --backend {backend}"));
        assert_eq!(found.remove("bulk_throughput").is_some(), backend.name() == "postgres");
        let names = Vec::from_iter(found.into_keys());
        assert_eq!(names, ["db_rows_gain", "staleness_gain", "writer_throughput"]);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn busy() {
    for backend in backends() {
        let found =
            figures(&format!("busy --rows 500 --accounts 20 --millis 40 --backend {backend}"));
        assert_eq!([found["torn_reads"], found["reader_statements"]], [0.0; 2], "on {backend}");
        let ratios = Vec::from_iter(found.iter().filter(|it| *it.1 > 0.0).map(|it| it.0));
        let names =
            ["derived_vs_sql", "get_by_retained", "get_retained", "range_vs_sql", "scan_vs_slice"];
        assert_eq!(ratios, names);
    }
}

#[test]
fn queries() {
    check(
        "queries --owners 20 --held 200 --turn 50ms",
        ["busy_speedup", "join_speedup", "miss_throughput"],
    );
}

#[test]
#[cfg(feature = "remote")]
fn remote() {
    check("remote --reads 50", ["near_read_speedup", "write_ratio"]);
}

#[test]
fn the_demo_shows_every_strategy_and_a_total_that_never_moves() {
    let output = crate::run(&["demo", "--rows", "2000"]).unwrap();
    for strategy in ["Background", "Full", "KeysFirst", "Lazy", "Off", "warm restart"] {
        assert!(output.lines().any(|line| line.starts_with(strategy)), "{output}");
    }
    assert!(output.ends_with("The total never moved.\n"), "{output}");
}
