//! Reads values of users' rows. The type tests here all fold away at compile time.

use std::any::{Any, TypeId};

use diesel::deserialize::{self, FromSql};
use diesel::sql_types::{BigInt, Integer, Nullable, SmallInt};
use diesel::sqlite::{Sqlite, SqliteType, SqliteValue};

type Raw<'a> = SqliteValue<'a, 'a, 'a>;

#[inline(always)]
pub(super) fn read<ST: 'static, T: FromSql<ST, Sqlite> + 'static>(
    slot: &mut Option<Raw<'_>>,
) -> deserialize::Result<T> {
    let Some(raw) = slot else { return T::from_nullable_sql(None) };
    let quick = if is::<ST, BigInt>() {
        cast(integer::<i64>(raw)?)
    } else if is::<ST, Integer>() {
        cast(integer::<i32>(raw)?)
    } else if is::<ST, SmallInt>() {
        cast(integer::<i16>(raw)?)
    } else {
        dates::read::<ST, T>(raw)
    };
    match quick {
        Some(value) => Ok(value),
        None => T::from_nullable_sql(slot.take()),
    }
}

/// SQLite lets any column hold any value, and would hand over text as 0 and cut a wide integer
/// short. Two keys could then read as one.
#[inline]
fn integer<N: TryFrom<i64>>(raw: &mut Raw<'_>) -> deserialize::Result<N> {
    let is_integer = matches!(raw.value_type(), Some(SqliteType::Long));
    is_integer.then(|| raw.read_long().try_into().ok()).flatten().ok_or_else(|| "no integer".into())
}

#[inline]
fn is<ST: 'static, Base: diesel::sql_types::SqlType>() -> bool {
    TypeId::of::<ST>() == TypeId::of::<Base>()
        || TypeId::of::<ST>() == TypeId::of::<Nullable<Base>>()
}

/// `value` as a `T`, if `T` is its type or an `Option` of it.
#[inline]
fn cast<V: 'static, T: 'static>(value: V) -> Option<T> {
    if TypeId::of::<T>() == TypeId::of::<V>() {
        (&mut Some(value) as &mut dyn Any).downcast_mut::<Option<T>>()?.take()
    } else {
        (&mut Some(Some(value)) as &mut dyn Any).downcast_mut::<Option<T>>()?.take()
    }
}

/// Diesel parses dates with a format string, which is a third of the time to load a row that has a
/// few. The forms that it writes are parsed here, and any other is left to it.
#[cfg(feature = "chrono")]
mod dates {
    use chrono::{NaiveDate, NaiveDateTime};
    use diesel::sql_types::{Date, Timestamp};

    use super::{Raw, TypeId, cast, is};

    #[inline]
    pub(super) fn read<ST: 'static, T: 'static>(raw: &mut Raw<'_>) -> Option<T> {
        if is::<ST, Date>() && wants::<T, NaiveDate>() {
            cast(date(raw.read_text().as_bytes())?)
        } else if is::<ST, Timestamp>() && wants::<T, NaiveDateTime>() {
            cast(timestamp(raw.read_text().as_bytes())?)
        } else {
            None
        }
    }

    #[inline]
    fn wants<T: 'static, V: 'static>() -> bool {
        TypeId::of::<T>() == TypeId::of::<V>() || TypeId::of::<T>() == TypeId::of::<Option<V>>()
    }

    fn date(text: &[u8]) -> Option<NaiveDate> {
        let [year @ .., b'-', m1, m2, b'-', d1, d2] = *<&[u8; 10]>::try_from(text).ok()? else {
            return None;
        };
        NaiveDate::from_ymd_opt(number(&year)? as i32, number(&[m1, m2])?, number(&[d1, d2])?)
    }

    fn timestamp(text: &[u8]) -> Option<NaiveDateTime> {
        let (day, time) = text.split_at_checked(10)?;
        let [b' ', h1, h2, b':', m1, m2, b':', s1, s2, ref fraction @ ..] = *time else {
            return None;
        };
        let nanos = match fraction {
            [] => 0,
            [b'.', digits @ ..] if (1..=9).contains(&digits.len()) => {
                number(digits)? * 10u32.pow(9 - digits.len() as u32)
            }
            _ => return None,
        };
        let (hour, minute, second) = (number(&[h1, h2])?, number(&[m1, m2])?, number(&[s1, s2])?);
        date(day)?.and_hms_nano_opt(hour, minute, second, nanos)
    }

    #[inline]
    fn number(digits: &[u8]) -> Option<u32> {
        digits.iter().try_fold(0, |sum, &digit| Some(sum * 10 + char::from(digit).to_digit(10)?))
    }
}

#[cfg(not(feature = "chrono"))]
mod dates {
    #[inline]
    #[allow(clippy::extra_unused_type_parameters)]
    pub(super) fn read<ST, T>(_raw: &mut super::Raw<'_>) -> Option<T> {
        None
    }
}
