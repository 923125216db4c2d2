//! Tells a user what a result depends on.

use std::fmt;

use daytank_model::{ANY_TABLE, Filter};

use super::plans::Plan;
use crate::coherence::Watcher;

/// What a query's result depends on, and why. It prints as a line for each table and blind spot,
/// and has none of the query's values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Explanation {
    tables: Vec<TableRead>,
    blind_spots: Vec<String>,
}

/// How a result depends on one table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableRead {
    name: String,
    columns: Vec<String>,
    is_whole: bool,
    description: String,
}

impl Explanation {
    pub(super) fn of(plan: &Plan, key: &str) -> Self {
        let (mut tables, mut blind_spots) = (Vec::new(), Vec::new());
        for (table, filter) in plan.tables().iter().zip(plan.learnt().filters(key)) {
            match table.topic().strip_prefix(ANY_TABLE) {
                Some("") => {}
                Some(reason) => blind_spots.push(reason.to_owned()),
                None => {
                    blind_spots.extend(table.watch().blind_spot());
                    tables.push(TableRead::new(table.topic(), &table.narrow(filter)));
                }
            }
        }
        Self { tables, blind_spots }
    }

    /// Each table and view that it reads.
    pub fn tables(&self) -> &[TableRead] {
        &self.tables
    }

    /// Each reason why it can change with no logged write, and so is not kept for long.
    pub fn blind_spots(&self) -> &[String] {
        &self.blind_spots
    }
}

impl TableRead {
    fn new(name: &str, filter: &Filter) -> Self {
        let (mut columns, is_whole) = (Vec::new(), matches!(filter, Filter::Whole(..)));
        let rows = describe(filter, false, &mut columns);
        columns.sort();
        columns.dedup();
        let description = if columns.is_empty() { rows } else { format!("rows with {rows}") };
        Self { name: name.to_owned(), columns, is_whole, description }
    }

    /// The table's name, as the database's SQL spells it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether any write to the table drops the result.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// The columns whose values decide whether a write drops the result.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }
}

fn describe(filter: &Filter, is_part: bool, columns: &mut Vec<String>) -> String {
    let (parts, between) = match filter {
        Filter::Whole(None, why) => return format!("every row, because {why}"),
        Filter::Whole(Some(column), why) => return format!("every row, because {column} {why}"),
        Filter::Among(column, tags) => {
            columns.push(column.to_string());
            let plural = if tags.len() == 1 { "" } else { "s" };
            return format!("{} value{plural} of {column}", tags.len());
        }
        Filter::Any(parts) if parts.is_empty() => return "no row".to_owned(),
        Filter::Any(parts) => (parts, " or "),
        Filter::All(parts) => (parts, " and "),
    };
    let text = Vec::from_iter(parts.iter().map(|part| describe(part, true, columns))).join(between);
    if is_part { format!("({text})") } else { text }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = self.tables.iter().map(TableRead::to_string);
        let spots = self.blind_spots.iter().map(|reason| format!("blind spot: {reason}"));
        match Vec::from_iter(tables.chain(spots)).join("\n") {
            lines if lines.is_empty() => f.write_str("no table"),
            lines => f.write_str(&lines),
        }
    }
}

impl fmt::Display for TableRead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name, self.description)
    }
}
