use std::collections::HashMap;
use std::io::{self, Write};

use daytank_model::{Printer, Result, Statistics};

use crate::figures::{self, Figure};

/// Prometheus's text format, with a label for each table and set. It never lists keys.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PrometheusPrinter;

impl PrometheusPrinter {
    /// A printer whose metric names start with `daytank_`.
    pub fn new() -> Self {
        Self
    }
}

impl Printer for PrometheusPrinter {
    fn print(&self, statistics: &Statistics, out: &mut dyn Write) -> Result<()> {
        let tables = labelled("table", &statistics.tables, |table| &table.name);
        let mut statements = Vec::new();
        for (labels, table) in &tables {
            for stats in &table.statements {
                statements.push((format!("{labels},kind=\"{}\"", stats.kind.name()), stats));
            }
        }
        let sets = labelled("set", &statistics.objects, |set| &set.name);
        crate::output::buffered(out, |out| {
            families(out, "table", figures::TABLE, &tables)?;
            families(out, "statement", figures::STATEMENT, &statements)?;
            families(out, "objects", figures::OBJECTS, &sets)
        })
    }
}

/// Gives each cache its labels. Two series must not have the same, so a repeated name is numbered.
fn labelled<'a, S>(label: &str, caches: &'a [S], name: fn(&S) -> &str) -> Vec<(String, &'a S)> {
    let mut seen = HashMap::new();
    let labels = |cache: &'a S| {
        let text = name(cache).replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        match *seen.entry(name(cache)).and_modify(|count| *count += 1).or_insert(1) {
            1 => (format!("{label}=\"{text}\""), cache),
            copy => (format!("{label}=\"{text}\",copy=\"{copy}\""), cache),
        }
    };
    caches.iter().map(labels).collect()
}

fn families<S>(
    out: &mut dyn Write,
    subject: &str,
    figures: &[Figure<S>],
    series: &[(String, &S)],
) -> io::Result<()> {
    for figure in figures {
        let (suffix, kind) = if figure.is_counter { ("_total", "counter") } else { ("", "gauge") };
        let name = format!("daytank_{subject}_{}{suffix}", figure.name);
        let samples =
            series.iter().filter_map(|(labels, stats)| Some((labels, (figure.read)(stats)?)));
        for (position, (labels, value)) in samples.enumerate() {
            if position == 0 {
                writeln!(out, "# HELP {name} {}\n# TYPE {name} {kind}", figure.help)?;
            }
            writeln!(out, "{name}{{{labels}}} {value}")?;
        }
    }
    Ok(())
}
