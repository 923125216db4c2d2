//! The sections that show each client's times.

use indicatif::HumanCount;

use super::runs;
use crate::results::{Chart, Quantity, Section};
use crate::scenario::measurements::{Measurements, Times};
use crate::scenario::plan::{Cache, Group, Keys, OnConflict, Scenario};
use crate::scenario::trial::Outcome;

/// The median, the mean and the 99th percentile of one kind of time.
type Summary = [Quantity; 3];

macro_rules! summary {
    ($name:literal) => {
        [
            Quantity::new(concat!($name, " p50"), "µs"),
            Quantity::new(concat!($name, " mean"), "µs"),
            Quantity::new(concat!($name, " p99"), "µs"),
        ]
    };
}

const READ: Summary = summary!("read");
const WRITE: Summary = summary!("write");
const TO_CONFLICT: Summary = summary!("to error");
const TO_SUCCESS: Summary = summary!("to success");
const GETS: Quantity = Quantity::new("gets", "");
const HITS: Quantity = Quantity::new("hits", "%");
const WRITES: Quantity = Quantity::new("writes", "");
const CONFLICTS: Quantity = Quantity::new("conflicts", "");
const RETRIED: Quantity = Quantity::new("writes retried", "");

const ABOUT_CONFLICTS: &str = "\"To error\" is the time from a save to its conflict error. \"To \
    success\" is the time from a write's first save to its last, for the writes that were retried.";

/// A section on reads and writes, and one on conflicts if there were any.
pub(super) fn sections(scenario: &Scenario, outcomes: &[Outcome<'_>]) -> Vec<Section> {
    let mut times = Section::new(format!("{}, times", scenario.title), cast(scenario))
        .chart(Chart::bars(READ[0]))
        .chart(Chart::bars(WRITE[0]));
    let mut conflicts = Section::new(format!("{}, retries", scenario.title), ABOUT_CONFLICTS)
        .chart(Chart::bars(TO_CONFLICT[0]))
        .chart(Chart::bars(TO_SUCCESS[0]));

    for step in &scenario.steps {
        for outcome in scenario.sides().iter().flat_map(|side| runs(step, *side, outcomes)) {
            for (group, measured) in outcome.by_group() {
                let case = match scenario.swept {
                    Some(_) => format!("{}, {}", group.name, scenario.case(step)),
                    None => group.name.clone(),
                };
                let record = |section: &mut Section, figures: Vec<(Quantity, f64)>| {
                    for (quantity, value) in figures {
                        section.record(&case, outcome.side.name(), quantity, [value]);
                    }
                };
                record(&mut times, time_figures(measured));
                if measured.write.count() > 0 {
                    record(&mut conflicts, conflict_figures(measured));
                }
            }
        }
    }
    let has_conflicts =
        outcomes.iter().flat_map(|it| &it.groups).any(|it| it.to_conflict.count() > 0);
    [times].into_iter().chain(has_conflicts.then_some(conflicts)).collect()
}

fn time_figures(measured: &Measurements) -> Vec<(Quantity, f64)> {
    let gets = measured.read.count() as f64;
    let mut figures = vec![(GETS, gets), (HITS, 100.0 * measured.hits as f64 / gets)];
    figures.extend(summarise(READ, &measured.read));
    figures.push((WRITES, measured.write.count() as f64));
    figures.push((CONFLICTS, measured.to_conflict.count() as f64));
    figures.extend(summarise(WRITE, &measured.write));
    figures
}

fn conflict_figures(
    Measurements { to_conflict, to_success, .. }: &Measurements,
) -> Vec<(Quantity, f64)> {
    let mut figures =
        vec![(CONFLICTS, to_conflict.count() as f64), (RETRIED, to_success.count() as f64)];
    figures.extend(summarise(TO_CONFLICT, to_conflict));
    figures.extend(summarise(TO_SUCCESS, to_success));
    figures
}

/// Nothing where nothing was timed, since a zero would read as a time.
fn summarise(names: Summary, times: &Times) -> impl Iterator<Item = (Quantity, f64)> {
    let values = [times.micros_at(0.5), times.mean_micros(), times.micros_at(0.99)];
    names.into_iter().zip(values).filter(|_| times.count() > 0)
}

/// What was run, so that the report can be read without the file.
fn cast(scenario: &Scenario) -> String {
    let step = &scenario.steps[0];
    let groups: Vec<_> = step.groups.iter().map(describe).collect();
    let cast = format!("{}. {}", counted(step.accounts, "account", "accounts"), groups.join(" "));
    match scenario.swept {
        Some(_) => format!("At {}: {cast}", scenario.case(step)),
        None => cast,
    }
}

fn describe(Group { name, processes, hosts, latency, work }: &Group) -> String {
    let hosts: Vec<_> = hosts.iter().map(|host| host.name()).collect();
    let cache = match work.cache {
        Cache::Off => "no cache".to_owned(),
        Cache::Unbounded => "an unbounded cache".to_owned(),
        Cache::Rows(rows) => format!("a cache of {rows} rows"),
        Cache::Bytes(bytes) => format!("a cache of {}", bytesize::ByteSize(bytes)),
    };
    let each = if *processes > 1 { " each" } else { "" };
    let traits = [
        Some(counted(*processes, "process", "processes")),
        (work.reads > 0).then(|| counted(work.reads, "read", "reads") + each),
        (work.writes > 0).then(|| counted(work.writes, "write", "writes") + each),
        work.background.then(|| "over and over in the background".to_owned()),
        work.duration.map(|duration| format!("over and over for {duration:?}")),
        work.rate.map(|rate| format!("at most {rate} a second")),
        (work.keys == Keys::Zipf).then(|| "Zipf keys".to_owned()),
        (!work.pause.is_zero()).then(|| format!("a pause of {:?}", work.pause)),
        (!latency.is_zero()).then(|| format!("{latency:?} of added latency")),
        (work.on_conflict == OnConflict::Overwrite).then(|| "overwriting on conflict".to_owned()),
        Some(cache),
        (!hosts.is_empty()).then(|| format!("on {}", hosts.join(" and "))),
    ];
    format!("\"{name}\": {}.", traits.into_iter().flatten().collect::<Vec<_>>().join(", "))
}

fn counted(count: u32, one: &str, many: &str) -> String {
    format!("{} {}", HumanCount(count.into()), if count == 1 { one } else { many })
}
