//! The stored form of a snapshot, version 1. Everything is bincode 2 in its standard configuration.
//!
//! | Object | Holds |
//! |---|---|
//! | `manifest` | [`MAGIC`], the version, a checksum of the rest, and a [`Manifest`] |
//! | `GENERATION/rN` | Rows in key order, each as a byte string |
//! | `GENERATION/iN` | For the index values whose hash is N modulo the count: the hash, and their keys |
//! | `GENERATION/k0` | Keys whose rows are missing from a snapshot that is otherwise complete |
//! | `GENERATION/k1` | Keys, hottest first |

use std::hash::{Hash, Hasher};

use bincode::config::standard;
use daytank_model::{Bounded, Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

pub(super) const MANIFEST: &str = "manifest";
/// A chunk ends with the row that takes it to this size. A `get` reads and checks a whole one.
pub(super) const CHUNK_BYTES: usize = 60 << 10;
const MAGIC: &[u8] = b"daytank snapshot";
const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    /// Of the row type, its columns and its filter.
    pub(super) fingerprint: u64,
    /// Starts with the time, so that later ones sort later.
    pub(super) generation: String,
    /// The rows have every change up to here. A cursor also says which database it is of.
    pub(super) cursor: String,
    /// They have none from after here, so the database must have come at least this far.
    pub(super) horizon: String,
    /// Whether every key of the table is among the rows or the missing keys.
    pub(super) complete: bool,
    pub(super) chunks: Vec<Chunk>,
    /// The checksums of the index objects, and of the two key lists.
    pub(super) buckets: Vec<u64>,
    pub(super) key_lists: [u64; 2],
}

#[derive(Serialize, Deserialize)]
pub(super) struct Chunk {
    pub(super) checksum: u64,
    pub(super) rows: u64,
    pub(super) last_key: Vec<u8>,
}

impl Manifest {
    pub(super) fn to_bytes(&self) -> Result<Vec<u8>> {
        let body = encode(self)?;
        Ok([MAGIC, &[VERSION], &checksum(&body).to_le_bytes(), &body].concat())
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let Some([version, rest @ ..]) = bytes.strip_prefix(MAGIC) else {
            return Err(unusable("its manifest is damaged"));
        };
        if *version != VERSION {
            return Err(unusable(format!("it has the unknown format {version}")));
        }
        match rest.split_first_chunk() {
            Some((sum, body)) if u64::from_le_bytes(*sum) == checksum(body) => decode(body),
            _ => Err(unusable("its manifest is damaged")),
        }
    }
}

pub(super) fn object_name(generation: &str, kind: char, number: usize) -> String {
    format!("{generation}/{kind}{number}")
}

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}

/// Another build may hash a value differently, so readers check what they find under it.
pub(super) fn value_hash(value: &impl Hash) -> u64 {
    let mut hasher = xxhash_rust::xxh3::Xxh3Default::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    bincode::serde::encode_to_vec(value, standard()).map_err(|_| unusable("it cannot be encoded"))
}

pub(super) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    let decoded = bincode::serde::seed_decode_from_slice(Bounded::new(bytes), bytes, standard());
    decoded.map(|(value, _)| value).map_err(|_| unusable("a part of it cannot be decoded"))
}

/// Appends a byte string.
pub(super) fn append(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let written = bincode::encode_into_std_write(bytes, out, standard());
    written.map(drop).map_err(|_| unusable("it cannot be encoded"))
}

/// The byte strings that [`append`] wrote.
pub(super) fn pieces(mut bytes: &[u8]) -> Result<Vec<&[u8]>> {
    let mut pieces = Vec::new();
    while !bytes.is_empty() {
        let (piece, length) = bincode::borrow_decode_from_slice(bytes, standard())
            .map_err(|_| unusable("a part of it cannot be decoded"))?;
        pieces.push(piece);
        bytes = &bytes[length..];
    }
    Ok(pieces)
}

pub(super) fn unusable(reason: impl Into<String>) -> Error {
    Error::new(ErrorKind::Encoding, reason)
}
