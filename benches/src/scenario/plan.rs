//! What a scenario file asks for.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// One file.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Scenario {
    pub(super) title: String,
    pub(super) description: String,
    pub(super) rounds: u32,
    /// Whether each step runs again with every near cache off.
    pub(super) compare: bool,
    /// The setting that differs between the steps, if there is a sweep.
    pub(super) swept: Option<String>,
    pub(super) steps: Vec<Step>,
}

/// The accounts and clients at one value of the sweep.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Step {
    /// The swept setting's value as the file has it, or nothing without a sweep.
    pub(super) label: String,
    pub(super) accounts: u32,
    pub(super) groups: Vec<Group>,
}

/// One `[[client]]` or `[[background]]` section: processes that all do the same.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Group {
    pub(super) name: String,
    pub(super) processes: u32,
    /// The processes take these in turn. With none they run here.
    pub(super) hosts: Vec<Host>,
    /// Added to each round trip.
    pub(super) latency: Duration,
    pub(super) work: Work,
}

/// What one process does.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub(super) struct Work {
    pub(super) reads: u32,
    pub(super) writes: u32,
    /// How long it repeats them for. Without this it makes them once.
    pub(super) duration: Option<Duration>,
    /// Between a write's read and its save.
    pub(super) pause: Duration,
    /// Operations a second, at most.
    pub(super) rate: Option<u32>,
    pub(super) cache: Cache,
    pub(super) keys: Keys,
    pub(super) on_conflict: OnConflict,
    /// Whether it repeats its reads and writes until the other clients are done.
    pub(super) background: bool,
}

/// The size of a near cache.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub(super) enum Cache {
    Off,
    #[default]
    Unbounded,
    Rows(u32),
    Bytes(u64),
}

/// How accounts are chosen.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub(super) enum Keys {
    #[default]
    Uniform,
    Zipf,
}

/// What a client saves after a conflict.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
pub(super) enum OnConflict {
    /// The current balance, raised.
    #[default]
    Retry,
    /// The balance that it worked out before, which loses the other client's update.
    Overwrite,
}

/// Whether a run has the near caches that the file gives, or none.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Side {
    Cached,
    Uncached,
}

/// A destination for `ssh`, which neither it nor a shell can take for anything else.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Host(String);

/// The most operations of one process in a quick run.
const QUICK_OPERATIONS: u64 = 30;

impl Scenario {
    /// The groups of every step.
    pub(super) fn groups(&self) -> impl Iterator<Item = &Group> {
        self.steps.iter().flat_map(|step| &step.groups)
    }

    pub(super) fn sides(&self) -> &'static [Side] {
        match self.groups().any(|group| group.work.cache != Cache::Off) {
            true if self.compare => &[Side::Cached, Side::Uncached],
            true => &[Side::Cached],
            false => &[Side::Uncached],
        }
    }

    /// What sets a step apart, such as `latency = 1ms`.
    pub(super) fn case(&self, step: &Step) -> String {
        self.swept.as_ref().map(|swept| format!("{swept} = {}", step.label)).unwrap_or_default()
    }

    /// Cuts the scenario down to a size that only shows whether it works.
    pub(super) fn shrink(&mut self) {
        self.rounds = 1;
        for step in &mut self.steps {
            step.accounts = step.accounts.min(10);
            for Group { work, .. } in &mut step.groups {
                work.duration = None;
                let operations = work.operations().max(QUICK_OPERATIONS);
                for count in [&mut work.reads, &mut work.writes] {
                    *count = (u64::from(*count) * QUICK_OPERATIONS).div_ceil(operations) as u32;
                }
            }
        }
    }
}

impl Step {
    /// The length of a run's progress bar: operations, and milliseconds for work that is timed.
    pub(super) fn length(&self) -> u64 {
        let measured = self.groups.iter().filter(|group| !group.work.background);
        let length =
            |work: &Work| work.duration.map_or(work.operations(), |it| it.as_millis() as u64);
        measured.map(|group| u64::from(group.processes) * length(&group.work)).sum()
    }
}

impl Group {
    /// Where each process runs.
    pub(super) fn places(&self) -> impl Iterator<Item = Option<&Host>> {
        let mut hosts = self.hosts.iter().cycle();
        (0..self.processes).map(move |_| hosts.next())
    }
}

impl Work {
    pub(super) fn operations(&self) -> u64 {
        u64::from(self.reads) + u64::from(self.writes)
    }
}

impl Side {
    pub(super) fn name(self) -> &'static str {
        match self {
            Side::Cached => "near cache",
            Side::Uncached => "no near cache",
        }
    }
}

impl Host {
    /// Takes `host` or `user@host`. `ssh` may hand either part to a `ProxyCommand`'s shell.
    pub(super) fn new(name: &str) -> Option<Self> {
        let is_plain = |part: &str| {
            part.chars().all(|c| c.is_ascii_alphanumeric() || "._-:".contains(c))
                && part.starts_with(|c| c != '-')
        };
        name.splitn(2, '@').all(is_plain).then(|| Self(name.to_owned()))
    }

    pub(super) fn name(&self) -> &str {
        &self.0
    }
}
