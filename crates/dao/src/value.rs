//! The values that results are narrowed by, and the one form that a query's and the log's share.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::change_log::VALUE_CHARS;

/// A value that a query binds, or has in its text.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Integer(i128),
    Boolean(bool),
    Text(String),
    Bytes(Vec<u8>),
    /// Its year, month and day, as in `2026-01-31`.
    Date(String),
    /// A value of a type that the user has defined, as it is sent.
    Custom(Vec<u8>),
    List(Vec<Value>),
    /// A value that nothing is known of.
    Other,
}

/// How the log spells the values of a column. Those that compare equal get the same [`tag`], also
/// from two columns with the same spelling. A column for which that cannot be said has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Integer,
    /// As `true` or `false`.
    Boolean,
    Text,
    Bytes,
    Date,
    Uuid,
    /// As the label of an enum.
    Label,
}

impl Value {
    /// The tag of a row whose column equals this, unless the database would convert one of the two.
    pub(crate) fn tag(&self, column: &str, spelling: Spelling) -> Option<u64> {
        let of = |text: &str| Some(tag(column, text.as_bytes()));
        match (self, spelling) {
            (Self::Null, _) => of(""),
            // SQLite can store a number that equals the least or the greatest as a real.
            (Self::Integer(number), Spelling::Integer) if number.abs() < i64::MAX.into() => {
                of(&number.to_string())
            }
            (Self::Boolean(flag), Spelling::Integer) => of(if *flag { "1" } else { "0" }),
            (Self::Boolean(flag), Spelling::Boolean) => of(if *flag { "true" } else { "false" }),
            (Self::Text(text), Spelling::Text | Spelling::Label) => of(text),
            (Self::Text(text) | Self::Date(text), Spelling::Date)
                if has_groups(text, &[4, 2, 2], 10) =>
            {
                of(text)
            }
            (Self::Text(text), Spelling::Uuid) if has_groups(text, &[8, 4, 4, 4, 12], 16) => {
                of(text)
            }
            (Self::Bytes(bytes), Spelling::Bytes) | (Self::Custom(bytes), Spelling::Label) => {
                Some(tag(column, bytes))
            }
            _ => None,
        }
    }
}

/// Hashes a column's name with a value as the log spells it, and NULL as empty.
///
/// It goes only by what every log keeps, and leaves out what the simple collations ignore. Two values
/// with one tag cost only a needless miss.
pub(crate) fn tag(column: &str, value: &[u8]) -> u64 {
    // SQLite's text functions stop at a NUL, and MariaDB's zero date `IS NULL`.
    let value = if value == b"0000-00-00" { &[] } else { value };
    let (mut start, mut length) = ([0; VALUE_CHARS], 0);
    for (at, byte) in value.iter().take(VALUE_CHARS).take_while(|&&byte| byte != 0).enumerate() {
        start[at] = byte.to_ascii_lowercase();
        length = if *byte == b' ' { length } else { at + 1 };
    }
    xxh3_64_with_seed(&start[..length], xxh3_64(column.as_bytes()))
}

/// The tags of values in hex between commas, if there is one for each column.
pub(crate) fn tags_from_hex(columns: &[String], list: &str) -> Option<Vec<u64>> {
    let of = |(column, hex): (&String, &str)| {
        let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
        Some(tag(column, &(0..hex.len()).step_by(2).map(byte).collect::<Option<Vec<_>>>()?))
    };
    let tags = columns.iter().zip(list.split(',')).map(of);
    (list.split(',').count() == columns.len()).then(|| tags.collect())?
}

/// Whether it is groups of digits of these lengths, between hyphens.
fn has_groups(text: &str, lengths: &[usize], radix: u32) -> bool {
    text.split('-').map(str::len).eq(lengths.iter().copied())
        && text.chars().all(|c| c == '-' || c.is_digit(radix))
}

/// The bytes of each value in the `Debug` form of Diesel's `RawBytesBindCollector`, and the same form
/// of their types. Diesel shows them in no other way.
pub(crate) fn raw_binds(sent: &str) -> Option<(&str, Vec<Option<Vec<u8>>>)> {
    let (types, mut rest) = sent.split_once("metadata: [")?.1.split_once("], binds: [")?;
    let mut values = Vec::new();
    while !rest.starts_with(']') {
        rest = match rest.strip_prefix("None") {
            Some(rest) => {
                values.push(None);
                rest
            }
            None => {
                let (bytes, rest) = rest.strip_prefix("Some([")?.split_once("])")?;
                values.push(Some(listed_bytes(bytes)?));
                rest
            }
        };
        rest = rest.strip_prefix(", ").unwrap_or(rest);
    }
    Some((types, values))
}

/// The bytes that `Debug` prints between brackets.
pub(crate) fn listed_bytes(list: &str) -> Option<Vec<u8>> {
    list.split_terminator(',').map(|byte| byte.trim_start().parse().ok()).collect()
}
