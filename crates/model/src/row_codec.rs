//! Turns rows into bytes, for snapshots and the wire.
//!
//! A row is encoded field by field, so its own serde attributes cannot drop or reorder anything,
//! and it needs no serde derive. Numbers, text, bytes and dates are bincode. Any other type is
//! MessagePack with field names, inside a bincode byte string, since bincode cannot decode JSON
//! values, tagged enums or skipped fields.

use std::any::{Any, type_name};

use bincode::config::standard;
use bincode::{BorrowDecode, Encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use crate::encoding::Packer;
use crate::encoding::undecodable;
#[doc(hidden)]
pub use crate::encoding::{FieldCodec, FieldPart};
pub use crate::table::RowCodec;
use crate::{Error, ErrorKind, Result, described};

/// A field type that can be encoded: any with serde's traits and `PartialEq`. `M` is unused. It lets the derive
/// name this bound for a type that may not meet it.
#[doc(hidden)]
pub trait Pack<M = ()>: Sized {
    /// See [`Packer::pack`].
    fn pack(&self, out: &mut Vec<u8>) -> Result<()>;
    /// See [`Packer::unpack`].
    fn unpack(input: &mut &[u8]) -> Result<Self>;
    /// See [`FieldCodec::same`].
    fn same(&self, other: &Self) -> bool;
    /// See [`FieldCodec::describe`].
    fn describe(&self) -> Result<Vec<u8>>;
}

/// Lists the types with a direct encoding, each with the bincode value that it is sent as and the
/// way back. The type tests fold away at compile time.
macro_rules! direct_types {
    ($($(#[$gate:meta])* $ty:ty: $value:ident => $sent:expr, $read:ty => $back:expr;)+) => {
        impl<T: Serialize + DeserializeOwned + PartialEq + 'static, M> Pack<M> for T {
            #[inline]
            fn pack(&self, out: &mut Vec<u8>) -> Result<()> {
                $($(#[$gate])* if let Some($value) = (self as &dyn Any).downcast_ref::<$ty>() {
                    return put($sent, out);
                })+
                pack_described(self, out)
            }

            #[inline]
            fn unpack(input: &mut &[u8]) -> Result<Self> {
                let mut found = None::<T>;
                $($(#[$gate])* if let Some(slot) = (&mut found as &mut dyn Any).downcast_mut::<Option<$ty>>() {
                    let $value: $read = take(input)?;
                    *slot = $back;
                    return found.ok_or_else(undecodable::<T>);
                })+
                unpack_described(input)
            }

            fn same(&self, other: &Self) -> bool {
                self == other
            }

            fn describe(&self) -> Result<Vec<u8>> {
                describe(self)
            }
        }
    };
}

direct_types! {
    bool: value => value, bool => Some(value);
    i16: value => value, i16 => Some(value);
    i32: value => value, i32 => Some(value);
    i64: value => value, i64 => Some(value);
    u32: value => value, u32 => Some(value);
    u64: value => value, u64 => Some(value);
    f32: value => value, f32 => Some(value);
    f64: value => value, f64 => Some(value);
    String: text => text, &str => Some(text.to_owned());
    Vec<u8>: bytes => bytes, &[u8] => Some(bytes.to_vec());
    #[cfg(feature = "chrono")]
    chrono::NaiveDate: date => (chrono::Datelike::year(date), chrono::Datelike::ordinal(date)),
        (i32, u32) => chrono::NaiveDate::from_yo_opt(date.0, date.1);
    #[cfg(feature = "chrono")]
    chrono::NaiveDateTime: time => (time.and_utc().timestamp(), time.and_utc().timestamp_subsec_nanos()),
        (i64, u32) => chrono::DateTime::from_timestamp(time.0, time.1).map(|utc| utc.naive_utc());
}

/// Part of every layout, since the feature changes how dates are encoded.
#[doc(hidden)]
pub const ENCODING: &str = if cfg!(feature = "chrono") { "1+chrono" } else { "1" };

/// Encodes an `Option` apart from its value, which keeps a JSON `null` distinct from SQL's NULL.
#[inline]
#[doc(hidden)]
pub fn pack_option<T: Pack<M>, M>(value: &Option<T>, out: &mut Vec<u8>) -> Result<()> {
    put(value.is_some(), out)?;
    value.as_ref().map_or(Ok(()), |value| value.pack(out))
}

/// The reverse of [`pack_option`].
#[inline]
#[doc(hidden)]
pub fn unpack_option<T: Pack<M>, M>(input: &mut &[u8]) -> Result<Option<T>> {
    take::<bool>(input)?.then(|| T::unpack(input)).transpose()
}

/// [`Pack::same`] for an `Option`.
#[doc(hidden)]
pub fn same_option<T: Pack<M>, M>(one: &Option<T>, other: &Option<T>) -> bool {
    match (one, other) {
        (Some(one), Some(other)) => one.same(other),
        _ => one.is_none() && other.is_none(),
    }
}

/// [`Pack::describe`] for an `Option`.
#[doc(hidden)]
pub fn describe_option<T: Pack<M>, M>(value: &Option<T>) -> Result<Vec<u8>> {
    value.as_ref().map_or_else(|| describe(&()), T::describe)
}

/// A `Serialize` that rounds, redacts or skips something would change the row, so it is refused.
fn pack_described<T: Serialize + DeserializeOwned + PartialEq>(
    value: &T,
    out: &mut Vec<u8>,
) -> Result<()> {
    let bytes = describe(value)?;
    // A value that holds a NaN equals nothing, itself included.
    let is_same = |copy: T| {
        copy == *value || (T::ne(value, value) && describe(&copy).is_ok_and(|it| it == bytes))
    };
    if !read_described(&bytes).is_ok_and(is_same) {
        let message = format!("a {} does not come back the same through serde", type_name::<T>());
        return Err(Error::new(ErrorKind::Encoding, message));
    }
    put(&bytes, out)
}

/// A type that has gained or lost a field still decodes, but no longer encodes to the same length.
fn unpack_described<T: Serialize + DeserializeOwned>(input: &mut &[u8]) -> Result<T> {
    let bytes = take::<&[u8]>(input)?;
    let value = read_described(bytes)?;
    if describe(&value)?.len() == bytes.len() { Ok(value) } else { Err(undecodable::<T>()) }
}

fn describe<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(64);
    described::encode(value, &mut bytes).map(|()| bytes).ok_or_else(unencodable::<T>)
}

fn read_described<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    described::decode(bytes).map_err(|_| undecodable::<T>())
}

#[inline]
fn put<T: Encode>(value: T, out: &mut Vec<u8>) -> Result<()> {
    bincode::encode_into_std_write(value, out, standard()).map(drop).map_err(|_| unencodable::<T>())
}

/// Text and bytes are borrowed, so a false length is an error and never a large allocation.
#[inline]
fn take<'a, T: BorrowDecode<'a, ()>>(input: &mut &'a [u8]) -> Result<T> {
    let (value, length) =
        bincode::borrow_decode_from_slice(input, standard()).map_err(|_| undecodable::<T>())?;
    *input = &input[length..];
    Ok(value)
}

#[cold]
fn unencodable<T>() -> Error {
    Error::new(ErrorKind::Encoding, format!("a {} cannot be encoded", type_name::<T>()))
}
