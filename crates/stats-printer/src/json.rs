use std::io::Write;

use daytank_model::{
    KeyStats, ObjectStats, Printer, Result, StatementStats, Statistics, TableStats,
};
use serde_json::{Value, json};

use crate::figures::{self, Figure};

/// One line of JSON: `{"objects": [..], "tables": [..], "version": 1}`.
#[derive(Clone, Copy, Debug, Default)]
pub struct JsonPrinter {
    lists_keys: bool,
}

impl JsonPrinter {
    /// A printer of totals.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lists every object's key too.
    #[must_use]
    pub fn with_keys(self) -> Self {
        Self { lists_keys: true }
    }

    fn objects(&self, stats: &ObjectStats) -> Value {
        let mut set = fields(figures::OBJECTS, stats);
        set["name"] = json!(stats.name);
        if let Some(keys) = stats.keys.as_ref().filter(|_| self.lists_keys) {
            let key = |KeyStats { key, accesses, in_memory, .. }: &KeyStats| json!({ "key": key, "accesses": accesses, "in_memory": in_memory });
            set["keys"] = keys.iter().map(key).collect();
        }
        set
    }
}

impl Printer for JsonPrinter {
    fn print(&self, statistics: &Statistics, out: &mut dyn Write) -> Result<()> {
        let objects: Value = statistics.objects.iter().map(|set| self.objects(set)).collect();
        let tables: Value = statistics.tables.iter().map(table).collect();
        let report = json!({ "objects": objects, "tables": tables, "version": 1 });
        crate::output::buffered(out, |out| writeln!(out, "{report}"))
    }

    fn lists_keys(&self) -> bool {
        self.lists_keys
    }
}

fn table(stats: &TableStats) -> Value {
    let kind = |stats: &StatementStats| (stats.kind.name(), fields(figures::STATEMENT, stats));
    let mut table = fields(figures::TABLE, stats);
    table["name"] = json!(stats.name);
    table["statements"] = stats.statements.iter().map(kind).collect();
    table
}

fn fields<S>(figures: &[Figure<S>], stats: &S) -> Value {
    figures.iter().map(|figure| (figure.name, (figure.read)(stats))).collect()
}
