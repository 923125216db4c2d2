//! Reads a scenario file.

// Scenario files are decoded just as configuration files are.
#[path = "../../../crates/daytank/src/config/text.rs"]
mod text;

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

use super::plan::{Cache, Group, Host, Keys, OnConflict, Scenario, Step, Work};
use super::setting::{Setting, Source};

const MOST_ACCOUNTS: u32 = 10_000_000;
const MOST_OPERATIONS: u32 = 1_000_000_000;
const MOST_PROCESSES: u32 = 100;
const WAITS: RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(10);
const DURATIONS: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(3600);

pub(super) fn read(path: &Path) -> Result<Scenario> {
    let text = text::read(path).map_err(|error| anyhow!(error.chain()))?;
    let source = Source { name: &path.display().to_string(), text: &text };
    let root = source.parse()?;
    let mut scenario = Scenario {
        title: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
        description: String::new(),
        rounds: 1,
        compare: true,
        swept: None,
        steps: Vec::new(),
    };
    let mut step = Step { label: String::new(), accounts: 1, groups: Vec::new() };
    let mut sweep = None;
    for setting in source.settings(&root) {
        match setting.key {
            "version" if setting.spelling() == "1" => {}
            "version" => return Err(setting.error("must be 1, the only format that there is")),
            "title" => scenario.title = name(setting)?,
            "description" => scenario.description = setting.text()?.trim().to_owned(),
            "accounts" => step.accounts = setting.number(1..=MOST_ACCOUNTS)?,
            "rounds" => scenario.rounds = setting.number(1..=100)?,
            "compare" => scenario.compare = setting.flag()?,
            "client" | "background" => {
                for section in setting.list()? {
                    step.groups.push(group(section, &step.groups)?);
                }
            }
            "sweep" => sweep = Some(setting),
            _ => {
                return Err(setting.unknown(
                    "version, title, description, accounts, rounds, compare, [[client]], \
                     [[background]] and [sweep]",
                ));
            }
        }
    }
    ensure!(step.length() > 0, "{}: there is no [[client]] section", source.name);

    let Some(sweep) = sweep else { return Ok(Scenario { steps: vec![step], ..scenario }) };
    let settings = sweep.section()?;
    let [swept] = settings[..] else {
        let fault = "is wrong: a sweep takes exactly one setting, with a list of values";
        return Err(settings.get(1).unwrap_or(&sweep).error(fault));
    };
    for value in swept.list()? {
        if scenario.steps.iter().any(|earlier| earlier.label == value.spelling()) {
            return Err(value.error("lists a value twice"));
        }
        scenario.steps.push(swept_step(step.clone(), value)?);
    }
    Ok(Scenario { swept: Some(swept.key.to_owned()), ..scenario })
}

fn group(section: Setting<'_>, earlier: &[Group]) -> Result<Group> {
    let mut group = Group {
        name: format!("{} {}", section.key, earlier.len() + 1),
        processes: 1,
        hosts: Vec::new(),
        latency: Duration::ZERO,
        work: Work { background: section.key == "background", ..Work::default() },
    };
    let settings = section.section()?;
    settings.iter().try_for_each(|setting| apply(&mut group, *setting))?;

    let find = |key| settings.iter().find(|setting| setting.key == key);
    let hosts = group.hosts.len() as u32;
    match find("processes") {
        Some(processes) if group.processes < hosts => {
            return Err(processes.error(format_args!("is too few for the {hosts} hosts listed")));
        }
        Some(_) => {}
        None => group.processes = hosts.max(1),
    }
    if group.work.operations() == 0 {
        return Err(section.error("has nothing to do: give it `reads` or `writes`"));
    }
    if earlier.iter().any(|other| other.name == group.name) {
        return Err(find("name").unwrap_or(&section).error("repeats an earlier client's name"));
    }
    Ok(group)
}

fn apply(group: &mut Group, setting: Setting<'_>) -> Result<()> {
    let work = &mut group.work;
    match setting.key {
        "name" => group.name = name(setting)?,
        "processes" => group.processes = setting.number(1..=MOST_PROCESSES)?,
        "host" => group.hosts = setting.list()?.into_iter().map(host).collect::<Result<_>>()?,
        "latency" => group.latency = setting.duration(WAITS)?,
        "reads" => work.reads = setting.number(0..=MOST_OPERATIONS)?,
        "writes" => work.writes = setting.number(0..=MOST_OPERATIONS)?,
        "duration" if work.background => {
            return Err(setting.error("is not for background traffic, which ends with the clients"));
        }
        "duration" => work.duration = Some(setting.duration(DURATIONS)?),
        "pause" => work.pause = setting.duration(WAITS)?,
        "rate" => work.rate = Some(setting.number(1..=MOST_OPERATIONS)?),
        "cache" => work.cache = cache(setting)?,
        "keys" => work.keys = setting.either([("uniform", Keys::Uniform), ("zipf", Keys::Zipf)])?,
        "on_conflict" => {
            let choices = [("retry", OnConflict::Retry), ("overwrite", OnConflict::Overwrite)];
            work.on_conflict = setting.either(choices)?;
        }
        _ => {
            return Err(setting.unknown(
                "name, processes, reads, writes, duration, pause, rate, keys, cache, latency, \
                 host and on_conflict",
            ));
        }
    }
    Ok(())
}

/// The step with one value of the sweep. Background traffic stays as it is.
fn swept_step(mut step: Step, value: Setting<'_>) -> Result<Step> {
    for group in step.groups.iter_mut().filter(|group| !group.work.background) {
        match value.key {
            "accounts" => step.accounts = value.number(1..=MOST_ACCOUNTS)?,
            "read_percent" => {
                let operations = group.work.operations();
                let reads = operations * u64::from(value.number(0..=100)?) / 100;
                (group.work.reads, group.work.writes) = (reads as u32, (operations - reads) as u32);
            }
            "processes" | "pause" | "cache" | "latency" => apply(group, value)?,
            _ => {
                let known = "read_percent, accounts, processes, pause, cache and latency";
                return Err(value.unknown(known));
            }
        }
    }
    Ok(Step { label: value.spelling().to_owned(), ..step })
}

fn name(setting: Setting<'_>) -> Result<String> {
    let name = setting.text()?.trim();
    if name.is_empty() || name.contains(char::is_control) {
        return Err(setting.error("must be one line of text"));
    }
    Ok(name.to_owned())
}

fn host(setting: Setting<'_>) -> Result<Host> {
    Host::new(setting.text()?).ok_or_else(|| {
        setting.error(
            "must be \"host\" or \"user@host\", in letters, digits and . _ - : with no - in front",
        )
    })
}

fn cache(setting: Setting<'_>) -> Result<Cache> {
    let cache = match setting.spelling() {
        "off" | "false" | "0" => Some(Cache::Off),
        "unbounded" | "true" => Some(Cache::Unbounded),
        // Without its unit, a size in quotes could as well be meant as rows.
        size if size.ends_with(['B', 'b']) => {
            let bytes = size.parse().ok().map(|bytesize::ByteSize(bytes)| bytes);
            bytes.filter(|bytes| *bytes > 0).map(Cache::Bytes)
        }
        _ => setting.number(1..=u32::MAX).ok().map(Cache::Rows),
    };
    cache.ok_or_else(|| {
        setting
            .error("must be \"off\", \"unbounded\", a number of rows or a size such as \"4 MiB\"")
    })
}

#[cfg(test)]
mod tests;
