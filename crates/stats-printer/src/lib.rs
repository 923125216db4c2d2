//! Prints Daytank's statistics as text, JSON or Prometheus metrics, to any writer.
//!
//! ```
//! use daytank_model::{Printer, Statistics};
//! use daytank_stats_printer::JsonPrinter;
//!
//! let mut out = Vec::new();
//! JsonPrinter::new().print(&Statistics::default(), &mut out)?;
//! assert!(out.starts_with(b"{"));
//! # Ok::<(), daytank_model::Error>(())
//! ```

mod figures;
mod json;
mod output;
mod prometheus;
mod text;

pub use json::JsonPrinter;
pub use prometheus::PrometheusPrinter;
pub use text::TextPrinter;
