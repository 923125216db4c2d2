//! Statistics as plain values, and the trait that prints them.

mod report;
mod table;

pub use report::{KeyStats, ObjectStats, Printer, Statistics};
pub use table::{StatementKind, StatementStats, TableStats};
