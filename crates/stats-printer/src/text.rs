use std::io::{self, Write};

use daytank_model::{ObjectStats, Printer, Result, Statistics, TableStats};

/// A report for people. Where there are several caches, each gets a heading.
#[derive(Clone, Copy, Debug, Default)]
pub struct TextPrinter {
    totals_only: bool,
}

impl TextPrinter {
    /// A printer that lists every object's key.
    pub fn new() -> Self {
        Self::default()
    }

    /// Leaves the keys out, which spares a scan of the store.
    #[must_use]
    pub fn without_keys(self) -> Self {
        Self { totals_only: true }
    }

    fn objects(&self, stats: &ObjectStats, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "Number of items in the cache: {}", stats.items())?;
        if let Some(keys) = stats.keys.as_ref().filter(|_| self.lists_keys()) {
            writeln!(out, "Keys in the cache:")?;
            for key in keys {
                writeln!(out, "Key {} is accessed {} times.", one_line(&key.key), key.accesses)?;
            }
        }
        writeln!(out, "Number of items in memory: {}", stats.in_memory)?;
        writeln!(out, "Number of items in persistent storage: {}", stats.in_store)?;
        writeln!(out, "Number of misses: {}", stats.misses)
    }
}

impl Printer for TextPrinter {
    fn print(&self, statistics: &Statistics, out: &mut dyn Write) -> Result<()> {
        let Statistics { tables, objects, .. } = statistics;
        let mut gap = "";
        let mut heading = |out: &mut dyn Write, kind: &str, name: &str| {
            if tables.len() + objects.len() == 1 {
                return Ok(());
            }
            writeln!(out, "{}{kind} {}", std::mem::replace(&mut gap, "\n"), one_line(name))
        };
        crate::output::buffered(out, |out| {
            for stats in tables {
                heading(out, "Table", &stats.name)?;
                table(stats, out)?;
            }
            for stats in objects {
                heading(out, "Cache set", &stats.name)?;
                self.objects(stats, out)?;
            }
            Ok(())
        })
    }

    fn lists_keys(&self) -> bool {
        !self.totals_only
    }
}

fn table(stats: &TableStats, out: &mut dyn Write) -> io::Result<()> {
    let counts = [
        ("rows in memory", stats.rows_held),
        ("hits", stats.hits),
        ("misses", stats.misses),
        ("rows loaded", stats.rows_loaded),
        ("rows restored", stats.rows_restored),
        ("evictions", stats.evictions),
        ("conflicts", stats.conflicts),
    ];
    for (what, count) in counts {
        writeln!(out, "Number of {what}: {count}")?;
    }
    if let Some(used) = stats.budget_used {
        writeln!(out, "Budget used: {used}")?;
    }
    if let Some(lag) = stats.lag {
        writeln!(out, "Last confirmed current: {lag:.1?} ago")?;
    }
    for kind in stats.statements.iter().filter(|kind| kind.count > 0) {
        let (name, count, total, slowest) =
            (kind.kind.name(), kind.count, kind.total, kind.slowest);
        writeln!(
            out,
            "Number of {name} statements: {count} in {total:.1?}, slowest {slowest:.1?}"
        )?;
    }
    Ok(())
}

/// Escapes what would let a name start a line of its own, or steer a terminal.
fn one_line(name: &str) -> String {
    let mut line = String::with_capacity(name.len());
    for letter in name.chars() {
        if letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}') {
            line.extend(letter.escape_default());
        } else {
            line.push(letter);
        }
    }
    line
}
