//! What a reader needs to know of where results came from.

use std::env::consts::{ARCH, OS};
use std::time::SystemTime;

/// The command, the time, the hardware and the build. What the system does not tell is left out.
pub(super) fn facts() -> Vec<(String, String)> {
    let arguments = std::env::args_os().skip(1).map(|it| it.to_string_lossy().into_owned());
    let command = format!("cargo xtask {}", arguments.collect::<Vec<_>>().join(" "));
    let started = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let processor = field("/proc/cpuinfo", "model name").unwrap_or_else(|| ARCH.into());
    let cores = std::thread::available_parallelism().map(|cores| format!("{cores} cores"));
    let memory = field("/proc/meminfo", "MemTotal").and_then(|total| {
        let kibibytes: f64 = total.strip_suffix(" kB")?.parse().ok()?;
        Some(format!("{:.0} GiB of memory", kibibytes / f64::from(1 << 20)))
    });
    let hardware: Vec<_> = [Some(processor), cores.ok(), memory].into_iter().flatten().collect();
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let profile =
        if cfg!(debug_assertions) { "debug, so its times mean little" } else { "release" };
    let facts = [
        ("Command", command),
        ("Started", started),
        ("Hardware", hardware.join(", ")),
        ("System", format!("{OS} {ARCH} {}", kernel.trim())),
        ("Build", format!("Daytank {}, {profile}", env!("CARGO_PKG_VERSION"))),
    ];
    facts.map(|(name, value)| (name.to_owned(), value)).into()
}

/// The first value of this name in a file of `name: value` lines.
fn field(file: &str, name: &str) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().to_owned())
}
