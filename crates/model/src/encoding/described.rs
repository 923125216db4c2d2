//! MessagePack with field names, and with each kind of null kept apart.
//!
//! MessagePack writes `None`, `Some(None)` and `Some(())` as the same nil. So a value with a `Some`
//! around a nil is followed by a byte for each of its nils, which counts the `Some`s around it, and
//! by [`MARK`]. Any other value is plain MessagePack.

mod nils;

use serde::Serialize;
use serde::de::{DeserializeOwned, DeserializeSeed, IgnoredAny};

use super::bounded::Bounded;

/// The one byte that starts no MessagePack value.
pub const MARK: u8 = 0xc1;

/// Appends a value's bytes. The encoder's errors can quote the value, so none is passed on.
pub fn encode<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Option<()> {
    let mut writer = rmp_serde::Serializer::new(&mut *out).with_struct_map().with_human_readable();
    value.serialize(&mut writer).ok()?;
    let nils = nils::of(value).ok()?;
    if nils.iter().any(|&somes| somes > 0) {
        out.extend(nils.into_iter().chain([MARK]));
    }
    Some(())
}

/// Reads bytes that may be false.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, rmp_serde::decode::Error> {
    let mut nils = &[][..];
    if bytes.last() == Some(&MARK) {
        let mut rest = bytes;
        Bounded::<IgnoredAny>::new(bytes)
            .deserialize(&mut rmp_serde::Deserializer::new(&mut rest))?;
        nils = rest.split_last().map_or(nils, |(_, nils)| nils);
    }
    let mut reader = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
    Bounded::new(bytes).with_somes(nils).deserialize(&mut reader)
}

#[test]
fn a_reader_of_plain_messagepack_still_reads_every_value() {
    let mut bytes = Vec::new();
    encode(&(Some(None::<u8>), MARK), &mut bytes).unwrap();
    assert_eq!(rmp_serde::from_slice(&bytes).ok(), Some((None::<Option<u8>>, MARK)));
    assert_eq!(decode(&bytes).ok(), Some((Some(None::<u8>), MARK)));

    let (plain, mut bytes) = ((None::<Option<u8>>, MARK), Vec::new());
    encode(&plain, &mut bytes).unwrap();
    assert_eq!(bytes, rmp_serde::to_vec(&plain).unwrap());
    assert_eq!(decode(&bytes).ok(), Some(plain));
}
