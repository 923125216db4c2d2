use std::fmt;

use crate::Result;

/// One field of a row, for a server that has to change some fields and keep the rest.
pub struct FieldCodec<R> {
    /// Its name in Rust.
    pub name: &'static str,
    /// What it says of which row is meant.
    pub part: FieldPart,
    /// The name that serde writes it under, or would if it were not skipped.
    pub written_as: &'static str,
    /// Whether serde leaves it out of what it writes.
    pub is_hidden: bool,
    /// The names that serde reads it under: none if it is skipped or flattened.
    pub read_as: &'static [&'static str],
    /// Whether two rows have equal values in it.
    pub same: fn(&R, &R) -> bool,
    /// Exchanges its values in two rows.
    pub swap: fn(&mut R, &mut R),
    /// Its value as its own type writes it, in [`described`](crate::described) bytes.
    pub describe: fn(&R) -> Result<Vec<u8>>,
}

/// A field's part in telling one row from another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FieldPart {
    /// The column at this position in the cache key.
    Key(usize),
    /// A column of the primary key that is not in the cache key.
    Primary,
    /// The version.
    Version,
    /// None.
    Data,
}

impl<R> fmt::Debug for FieldCodec<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FieldCodec").field(&self.name).finish()
    }
}
