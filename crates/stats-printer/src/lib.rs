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
mod prometheus;
mod text;

use std::io::{self, BufWriter, Write};

use daytank_model::{Error, ErrorKind, Result};
pub use json::JsonPrinter;
pub use prometheus::PrometheusPrinter;
pub use text::TextPrinter;

/// Runs `print` on a buffer before `out`, and reports any failure as one of printing.
fn buffered(
    out: &mut dyn Write,
    print: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let mut out = BufWriter::new(out);
    print(&mut out).and_then(|()| out.flush()).map_err(|cause| {
        Error::with_cause(ErrorKind::Printing, "cannot write the statistics", cause)
    })
}
