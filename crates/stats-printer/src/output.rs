use std::io::{self, BufWriter, Write};

use daytank_model::{Error, ErrorKind, Result};

/// Runs `print` on a buffer before `out`, and reports any failure as one of printing.
pub(crate) fn buffered(
    out: &mut dyn Write,
    print: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let mut out = BufWriter::new(out);
    print(&mut out).and_then(|()| out.flush()).map_err(|cause| {
        Error::with_cause(ErrorKind::Printing, "cannot write the statistics", cause)
    })
}
