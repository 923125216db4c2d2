//! Reads a query's values back from [`Dialect::sent_values`](crate::dialect::Dialect::sent_values).

use crate::value::{Value, raw_binds};

pub(super) fn read(sent: &str) -> Option<Vec<Value>> {
    let (types, values) = raw_binds(sent)?;
    let types: Vec<_> = types.split_terminator(',').map(str::trim_start).collect();
    let each = types.iter().zip(&values).map(|(name, bytes)| match bytes {
        Some(bytes) => value(name, bytes).unwrap_or(Value::Other),
        None => Value::Null,
    });
    (types.len() == values.len()).then(|| each.collect())
}

/// A value as the driver takes it, in this machine's byte order.
fn value(type_name: &str, bytes: &[u8]) -> Option<Value> {
    macro_rules! number {
        ($number:ty, $at:expr) => {
            <$number>::from_ne_bytes(*bytes.get($at..)?.first_chunk()?)
        };
    }
    let integer = match type_name {
        "String" | "Enum" => {
            return str::from_utf8(bytes).ok().map(|text| Value::Text(text.into()));
        }
        "Date" => {
            let (year, month, day) = (number!(u32, 0), number!(u32, 4), number!(u32, 8));
            return Some(Value::Date(format!("{year:04}-{month:02}-{day:02}")));
        }
        "Tiny" => number!(i8, 0).into(),
        "Short" => number!(i16, 0).into(),
        "Long" => number!(i32, 0).into(),
        "LongLong" => number!(i64, 0).into(),
        "UnsignedTiny" => number!(u8, 0).into(),
        "UnsignedShort" => number!(u16, 0).into(),
        "UnsignedLong" => number!(u32, 0).into(),
        "UnsignedLongLong" => number!(u64, 0).into(),
        _ => return None,
    };
    Some(Value::Integer(integer))
}
