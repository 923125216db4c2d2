use super::*;
use crate::scenario::plan::Side;

const EVERYTHING: &str = r#"version = 1
title = "Café"
accounts = 1_000
rounds = 3

[[client]]
name = "teller"
host = ["one", "ann@two.example"]
processes = 3
reads = 150
writes = 50
pause = "10ms"
latency = "500us"
cache = "4 KiB"
keys = "zipf"

[[background]]
writes = 1
rate = 20
cache = "off"

[sweep]
read_percent = [0, 90]
"#;

fn read_bytes(bytes: impl AsRef<[u8]>) -> Result<Scenario> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read(file.path())
}

#[track_caller]
fn check_fault(text: impl AsRef<[u8]>, expected: &str) {
    let fault = read_bytes(text).unwrap_err().to_string();
    assert!(fault.contains(expected), "{fault}");
}

/// The text as Windows editors save it.
fn windows_forms(text: &str) -> [Vec<u8>; 4] {
    let text = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{text}");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    [text.into(), marked.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

#[test]
fn every_setting_is_read() {
    let scenario = read_bytes(EVERYTHING).unwrap();
    assert_eq!((scenario.title.as_str(), scenario.rounds), ("Café", 3));
    assert_eq!(scenario.sides(), [Side::Cached, Side::Uncached]);
    let [first, Step { label, accounts: 1000, groups }] = &scenario.steps[..] else { panic!() };
    assert_eq!((first.groups[0].work.reads, first.groups[0].work.writes), (0, 200));
    assert_eq!(label, "90");

    let places: Vec<_> = groups[0].places().flatten().map(Host::name).collect();
    assert_eq!(places, ["one", "ann@two.example", "one"]);
    assert_eq!(groups[0].latency, Duration::from_micros(500));
    let (pause, cache, keys) = (Duration::from_millis(10), Cache::Bytes(4096), Keys::Zipf);
    let teller = Work { reads: 180, writes: 20, pause, cache, keys, ..Work::default() };
    assert_eq!(groups[0].work, teller);
    let (rate, cache) = (Some(20), Cache::Off);
    assert_eq!(
        groups[1].work,
        Work { writes: 1, rate, cache, background: true, ..Work::default() }
    );
}

#[test]
fn files_saved_on_windows_read_the_same() {
    for bytes in windows_forms(EVERYTHING) {
        assert_eq!(read_bytes(bytes).unwrap(), read_bytes(EVERYTHING).unwrap());
    }
    for bytes in windows_forms(&EVERYTHING.replace("keys", "kyes")) {
        check_fault(bytes, "line 15: `kyes` is not a setting");
    }
    check_fault(b"# caf\xe9\ntitle = 'caf\xe9'", "line 2: `title` is not valid UTF-8");
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (right, wrong, expected) in [
        ("version = 1", "version = 2", "line 1: `version` must be 1"),
        ("\"Café\"", "Café", "line 2: this is not valid TOML"),
        ("accounts = 1_000", "acounts = 1", "line 3: `acounts` is not a setting"),
        ("1_000", "0", "line 3: `accounts` must be a whole number from 1 to"),
        ("rounds = 3", "accounts = 3", "line 4: this is not valid TOML: duplicate key"),
        ("rounds = 3", "compare = 'no'", "line 4: `compare` must be true or false"),
        ("[[client]]", "[[clients]]", "line 6: `clients` is not a setting"),
        ("\"teller\"", "' '", "line 7: `name` must be one line"),
        ("processes = 3", "processes = 1", "line 9: `processes` is too few for the 2 hosts"),
        ("150", "-1", "line 10: `reads` must be a whole number from 0 to"),
        ("150", "99999999999999999999", "line 10: `reads` must be a whole number"),
        ("150", "1.5", "line 10: `reads` must be a whole number"),
        ("\"10ms\"", "10", "line 12: `pause` must be a time"),
        ("500us", "2h", "line 13: `latency` must be a time from 0s to 10s"),
        ("rate = 20", "duration = '1s'", "line 19: `duration` is not for background"),
        ("4 KiB", "4096", "line 14: `cache` must be"),
        ("zipf", "hot", "line 15: `keys` must be \"uniform\" or \"zipf\""),
        ("writes = 1\n", "\n", "line 17: `background` has nothing to do"),
        ("rate = 20", "name = 'teller'", "line 19: `name` repeats"),
        ("read_percent = [0, 90]", "", "line 22: `sweep` is wrong"),
        ("read_percent", "writes", "line 23: `writes` is not a setting"),
        ("[0, 90]", "[]", "line 23: `read_percent` must not be an empty list"),
        ("[0, 90]", "[0, 0]", "line 23: `read_percent` lists a value twice"),
        ("[0, 90]", "[0,\n101]", "line 24: `read_percent` must be a whole number from 0 to 100"),
        ("[0, 90]", "[0]\ncache = [1]", "line 24: `cache` is wrong"),
    ] {
        check_fault(EVERYTHING.replacen(right, wrong, 1), expected);
    }
    check_fault("", "there is no [[client]] section");
    check_fault("[[background]]\nreads = 1", "there is no [[client]] section");
}

#[test]
fn a_host_cannot_be_an_option_or_hold_shell_syntax() {
    for host in ["-v", "ann@-v", "a b", "a;b", "$HOME", "a@b@c", "ann@", ""] {
        check_fault(format!("[[client]]\nreads = 1\nhost = '{host}'"), "line 3: `host` must be");
    }
}

#[test]
fn a_quick_run_keeps_the_mix_of_reads_and_writes() {
    let mut scenario = read_bytes(EVERYTHING).unwrap();
    scenario.shrink();
    let mix = |group: &Group| (group.work.reads, group.work.writes);
    assert_eq!(scenario.steps[1].groups.iter().map(mix).collect::<Vec<_>>(), [(27, 3), (0, 1)]);
}
