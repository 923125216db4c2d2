//! Reads a file as text, however an editor saved it.

use std::io::Read;
use std::path::Path;

use daytank_model::{Error, ErrorKind, Result};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The file's text, with plain line ends. Bytes that do not decode become U+FFFD, which does no
/// harm in a comment and is refused in a value.
pub(super) fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let fault = |cause: Box<dyn std::error::Error + Send + Sync>| {
        Error::with_cause(
            ErrorKind::Configuration,
            format!("cannot read {}", path.display()),
            cause,
        )
    };
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| fault(cause.into()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(fault("a configuration file may have 1 MiB at most".into()));
    }
    let text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(fault("it is in UTF-32; save it as UTF-8".into()));
        }
        // With no byte-order mark, UTF-16 shows in the zero half of the first character.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(&bytes).into_owned(),
    };
    // Some Windows tools double the carriage return, and end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}
