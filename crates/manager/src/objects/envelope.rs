//! The stored form of an object. Numbers are little-endian.
//!
//! | Bytes | Content |
//! |---|---|
//! | 1 | the format version |
//! | 8 | the XXH3 checksum of all that follows |
//! | 8 | the end of the object's life in Unix milliseconds, or all ones |
//! | 1 | the length of the codec's name |
//! | | the codec's name, then what the codec wrote |

use daytank_model::{Codec, Error, ErrorKind, MAX_VALUE_BYTES, Result};
use xxhash_rust::xxh3::xxh3_64;

const VERSION: u8 = 1;
const CHECKSUM: usize = 1;
const END_OF_LIFE: usize = 9;
const NAME_LENGTH: usize = 17;
const NAME: usize = 18;

/// Bytes that are known to have the layout above.
pub(super) struct Envelope(Box<[u8]>);

impl Envelope {
    pub(super) fn seal<T: 'static>(
        codec: &dyn Codec<T>,
        value: &T,
        end_of_life: Option<u64>,
    ) -> Result<Self> {
        let mut bytes = Vec::with_capacity(256);
        bytes.push(VERSION);
        bytes.extend([0; 8]);
        bytes.extend(end_of_life.unwrap_or(u64::MAX).to_le_bytes());
        bytes.push(codec.name().len() as u8);
        bytes.extend(codec.name().as_bytes());
        let encoded = codec.encode(value, &mut bytes);
        if bytes.len() > MAX_VALUE_BYTES {
            let message =
                format!("the object takes more than the limit of {MAX_VALUE_BYTES} bytes");
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        encoded?;
        let checksum = xxh3_64(&bytes[END_OF_LIFE..]);
        bytes[CHECKSUM..END_OF_LIFE].copy_from_slice(&checksum.to_le_bytes());
        Ok(Self(bytes.into()))
    }

    /// Checks bytes from a store, or says what is wrong with them.
    pub(super) fn open(bytes: Vec<u8>, codec: &str) -> Result<Self> {
        let envelope = Self(bytes.into());
        let bytes = envelope.bytes();
        let fault = if bytes.first().is_some_and(|&version| version != VERSION) {
            "its format version is unknown"
        } else if bytes.len() < NAME || envelope.number(CHECKSUM) != xxh3_64(&bytes[END_OF_LIFE..])
        {
            "it is damaged"
        } else if bytes.get(NAME..envelope.payload_start()) != Some(codec.as_bytes()) {
            "another codec wrote it"
        } else {
            return Ok(envelope);
        };
        Err(Error::new(ErrorKind::Encoding, fault))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn payload(&self) -> &[u8] {
        &self.0[self.payload_start()..]
    }

    pub(super) fn end_of_life(&self) -> Option<u64> {
        Some(self.number(END_OF_LIFE)).filter(|&end| end != u64::MAX)
    }

    fn payload_start(&self) -> usize {
        NAME + usize::from(self.0[NAME_LENGTH])
    }

    fn number(&self, at: usize) -> u64 {
        self.0[at..].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }
}
