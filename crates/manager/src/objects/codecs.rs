//! The codecs that come with Daytank.

mod shape;

use std::fmt::Display;
use std::io;

use bincode::config::standard;
use daytank_model::described::{self, MARK};
use daytank_model::{Bounded, Codec, Error, ErrorKind, MAX_VALUE_BYTES, Result};
use serde::Serialize;
use serde::de::{DeserializeOwned, DeserializeSeed};

/// MessagePack with field names: the default codec. It takes any serde type, and reads old objects
/// after fields were reordered, removed, or added with a default.
///
/// `put` refuses a value that serde reads back in another shape, such as the second of two untagged
/// variants that look alike. An object with more than 256 levels of nesting is a miss once it has
/// left memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessagePack;

/// bincode 2: smaller than [`MessagePack`], and faster to read. An object stored by another version
/// of its type is a miss.
///
/// It cannot take skipped or flattened fields, untagged or internally tagged enums, or
/// `serde_json::Value`, or more than 256 levels of nesting. `put` refuses those.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bincode;

impl<T: Serialize + DeserializeOwned> Codec<T> for MessagePack {
    fn name(&self) -> &str {
        "msgpack"
    }

    fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        rmp_serde::encode::write_named(&mut Capped(out), value).map_err(unencodable)?;
        let shape = shape::of(value).map_err(unencodable)?;
        let comes_back = |bytes: &[u8]| {
            Codec::<T>::decode(self, bytes).is_ok_and(|copy| shape::of(&copy) == Ok(shape))
        };
        if comes_back(&out[start..]) {
            return Ok(());
        }
        // This form keeps nulls apart, and has the text forms that serde expects inside tagged and
        // flattened types. To a reader of plain MessagePack it is a miss, and never another value.
        out.truncate(start);
        let mut body = Vec::new();
        if described::encode(value, &mut body).is_some() {
            out.extend([MARK].into_iter().chain((body.len() as u64).to_le_bytes()).chain(body));
            if comes_back(&out[start..]) {
                return Ok(());
            }
        }
        Err(unencodable(format_args!(
            "this `{}` does not come back the same through serde; look for untagged variants that \
             look alike, and for fields that are skipped in one direction",
            std::any::type_name::<T>()
        )))
    }

    fn decode(&self, bytes: &[u8]) -> Result<T> {
        described_body(bytes)
            .map_or_else(|| rmp_serde::from_slice(bytes), described::decode)
            .map_err(undecodable::<T>)
    }

    fn decode_stored(&self, bytes: &[u8]) -> Result<T> {
        let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
        described_body(bytes)
            .map_or_else(|| Bounded::new(bytes).deserialize(&mut reader), described::decode)
            .map_err(undecodable::<T>)
    }
}

/// What follows the mark and the length, in the second form of a [`MessagePack`] object.
fn described_body(bytes: &[u8]) -> Option<&[u8]> {
    let (length, body) = bytes.strip_prefix(&[MARK])?.split_first_chunk()?;
    (u64::from_le_bytes(*length) == body.len() as u64).then_some(body)
}

impl<T: Serialize + DeserializeOwned> Codec<T> for Bincode {
    fn name(&self) -> &str {
        "bincode2"
    }

    fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.extend([0; SHAPE_BYTES]);
        bincode::serde::encode_into_std_write(value, &mut Capped(out), standard())
            .map_err(unencodable)?;
        let shape = shape::of(value).map_err(unencodable)?;
        out[start..start + SHAPE_BYTES].copy_from_slice(&shape.to_le_bytes());
        // bincode encodes without complaint some values that it cannot decode.
        Codec::<T>::decode_stored(self, &out[start..]).map(drop).map_err(|_| {
            unencodable("bincode could not read it back; use the MessagePack codec for this type")
        })
    }

    fn decode(&self, bytes: &[u8]) -> Result<T> {
        let body = bytes.get(SHAPE_BYTES..).unwrap_or_default();
        match bincode::serde::seed_decode_from_slice(Bounded::new(body), body, standard()) {
            Ok((value, read)) if read == body.len() => Ok(value),
            _ => Err(undecodable::<T>("")),
        }
    }

    fn decode_stored(&self, bytes: &[u8]) -> Result<T> {
        let value: T = self.decode(bytes)?;
        let is_same = shape::of(&value).is_ok_and(|shape| bytes.starts_with(&shape.to_le_bytes()));
        is_same.then_some(value).ok_or_else(|| undecodable::<T>(""))
    }
}

const SHAPE_BYTES: usize = 8;

/// Stops an encoder just past the limit on values, so that a vast object is refused quickly.
struct Capped<'a>(&'a mut Vec<u8>);

impl io::Write for Capped<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        let room = MAX_VALUE_BYTES.saturating_sub(self.0.len());
        if bytes.len() > room {
            self.0.extend_from_slice(&bytes[..=room]);
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn unencodable(cause: impl Display) -> Error {
    Error::new(ErrorKind::Encoding, format!("cannot encode the object: {cause}"))
}

/// Most of serde's messages quote the value, so only the one that names a field is passed on.
fn undecodable<T>(cause: impl Display) -> Error {
    let (name, cause) = (std::any::type_name::<T>(), cause.to_string());
    let cause = if cause.starts_with("missing field") { &cause } else { "its shape differs" };
    Error::new(ErrorKind::Encoding, format!("cannot decode the object as `{name}`: {cause}"))
}
