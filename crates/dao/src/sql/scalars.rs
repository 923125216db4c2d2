//! The plain values that Daytank's own statements bind and read.

use daytank_model::{Error, ErrorKind, Result};
use diesel::deserialize;
use diesel::row::{Field, Row};

use crate::dialect::{Dialect, FromRow, Param};

/// A plain value in Daytank's own tables and in the catalog: `BIGINT`, `TEXT` or bytes.
pub(crate) trait Scalar<DB: Dialect>: Sized {
    fn from_raw(raw: Option<DB::RawValue<'_>>) -> deserialize::Result<Self>;
}

impl<DB: Dialect> From<&str> for Param<DB> {
    fn from(text: &str) -> Self {
        DB::bind_text(text.to_owned())
    }
}

macro_rules! scalars {
    ($($scalar:ty: $bind:ident, $read:ident;)+) => {$(
        impl<DB: Dialect> From<$scalar> for Param<DB> {
            fn from(value: $scalar) -> Self {
                DB::$bind(value)
            }
        }

        impl<DB: Dialect> Scalar<DB> for $scalar {
            fn from_raw(raw: Option<DB::RawValue<'_>>) -> deserialize::Result<Self> {
                DB::$read(raw)
            }
        }
    )+};
}

scalars! {
    i64: bind_integer, read_integer;
    String: bind_text, read_text;
    Vec<u8>: bind_bytes, read_bytes;
}

impl<DB: Dialect, T: Scalar<DB>> Scalar<DB> for Option<T> {
    fn from_raw(raw: Option<DB::RawValue<'_>>) -> deserialize::Result<Self> {
        raw.map(|raw| T::from_raw(Some(raw))).transpose()
    }
}

pub(crate) fn scalar_at<'r, DB: Dialect, T: Scalar<DB>>(
    row: &impl Row<'r, DB>,
    position: usize,
) -> Result<T> {
    row.get(position).and_then(|field| T::from_raw(field.value()).ok()).ok_or_else(|| {
        let message = format!("column {position} of a result holds an unexpected kind of value");
        Error::new(ErrorKind::Encoding, message)
    })
}

macro_rules! tuples {
    ($(($($scalar:ident $position:tt),+))+) => {$(
        impl<DB: Dialect, $($scalar: Scalar<DB>),+> FromRow<DB> for ($($scalar,)+) {
            fn from_row<'r>(row: &impl Row<'r, DB>) -> Result<Self> {
                Ok(($(scalar_at::<DB, $scalar>(row, $position)?,)+))
            }
        }
    )+};
}

tuples! {
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
}
