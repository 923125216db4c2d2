use super::ensure;
use crate::{ErrorKind, KeyStats, ObjectStats, Printer, Result, Statistics, TableStats};

/// Checks that a printer takes any statistics, keeps users' text from starting a line, and reports
/// a failure to write.
pub fn check_printer(printer: &dyn Printer) -> Result<()> {
    let name = || "\"quoted\"\\\nforged\r\nforged".to_owned();
    let keys = Some(vec![KeyStats::new(name(), u64::MAX, true)]);
    let statistics = Statistics {
        tables: vec![TableStats {
            name: name(),
            hits: u64::MAX,
            misses: u64::MAX,
            ..TableStats::default()
        }],
        objects: vec![ObjectStats { name: name(), in_memory: 1, keys, ..ObjectStats::default() }],
    };
    printer.print(&Statistics::default(), &mut Vec::new())?;
    let mut out = Vec::new();
    printer.print(&statistics, &mut out)?;
    ensure(!out.is_empty(), "something is printed")?;
    let is_forged = String::from_utf8_lossy(&out).lines().any(|line| line.starts_with("forged"));
    ensure(!is_forged, "a name or a key cannot start a line")?;
    let failure = printer.print(&statistics, &mut &mut [][..]).err().map(|error| error.kind());
    ensure(failure == Some(ErrorKind::Printing), "a failed write is a Printing error")
}
