//! Traces in files.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flate2::bufread::MultiGzDecoder;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The keys of a plain or gzipped file, which has a whole number on each line that is not blank.
pub(super) fn read(path: &Path) -> Result<Vec<u64>> {
    let keys = || unpack(BufReader::new(File::open(path)?));
    keys().with_context(|| format!("cannot read the trace {}", path.display()))
}

fn unpack(mut input: impl BufRead) -> Result<Vec<u64>> {
    if input.fill_buf()?.starts_with(&GZIP_MAGIC) {
        return parse(BufReader::new(MultiGzDecoder::new(input)));
    }
    parse(input)
}

fn parse(input: impl BufRead) -> Result<Vec<u64>> {
    let mut keys = Vec::new();
    for (line, number) in input.lines().zip(1u64..) {
        let line = line.with_context(|| format!("line {number}"))?;
        let text = line.trim_start_matches('\u{feff}').trim();
        if !text.is_empty() {
            let key = text.parse().or_else(|_| text.parse().map(i64::cast_unsigned));
            keys.push(key.with_context(|| format!("line {number} is not a 64-bit whole number"))?);
        }
    }
    ensure!(!keys.is_empty(), "it has no keys");
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn plain_and_gzipped_text_read_the_same() {
        let text = "\u{feff}7\r\n\n 8 \n-1".as_bytes();
        let mut gzipped = Vec::new();
        flate2::read::GzEncoder::new(text, Default::default()).read_to_end(&mut gzipped).unwrap();
        assert_eq!(unpack(text).unwrap(), [7, 8, u64::MAX]);
        assert_eq!(unpack(&gzipped[..]).unwrap(), [7, 8, u64::MAX]);
        assert!(unpack(&gzipped[..gzipped.len() - 4]).is_err());
    }

    #[test]
    fn a_bad_trace_is_refused_with_its_line() {
        let error = |text: &str| unpack(text.as_bytes()).unwrap_err().to_string();
        assert_eq!(error("1\n\nx\n"), "line 3 is not a 64-bit whole number");
        assert_eq!(error("\n"), "it has no keys");
    }
}
