//! The values that a query binds.

use daytank_model::Result;
use diesel::QueryResult;
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata};
use diesel::query_builder::QueryFragment;
use diesel::query_builder::bind_collector::RawBytesBindCollector;

use crate::connection::Link;
use crate::dialect::Param;
use crate::errors::statement_failed;
use crate::sql::copy_of;
use crate::value::{Value, raw_binds};

/// The ids of the array types whose elements can be read.
const ARRAYS: [u32; 9] = [1000, 1005, 1007, 1016, 1009, 1014, 1015, 1182, 2951];

/// Stands in for a connection. It notes the names of custom types, and gives the ids that it has.
#[derive(Default)]
struct Types {
    names: Vec<(String, Option<String>)>,
    ids: Vec<PgTypeMetadata>,
}

pub(super) fn sent_values(query: &dyn QueryFragment<Pg>) -> QueryResult<String> {
    let mut types = Types::default();
    let values = collect(query, &mut types)?;
    Ok(format!("{values:?}{:?}", types.names))
}

pub(super) fn detach(query: &dyn QueryFragment<Pg>, link: &Link<Pg>) -> Result<Param<Pg>> {
    let mut types = Types::default();
    let mut values = collect(query, &mut types).map_err(statement_failed)?;
    if !types.names.is_empty() {
        let ids = link.read(move |conn| {
            Ok(types
                .names
                .iter()
                .map(|(name, schema)| conn.lookup_type(name, schema.as_deref()))
                .collect())
        })?;
        values = collect(query, &mut Types { names: Vec::new(), ids }).map_err(statement_failed)?;
    }
    copy_of(query, values)
}

/// Reads back what [`sent_values`] wrote.
pub(super) fn read(sent: &str) -> Option<Vec<Value>> {
    Some(read_with_types(sent)?.into_iter().map(|(_, value)| value).collect())
}

/// A query's values as SQL, if each is an integer, a boolean or a UUID. Text is never spelt out, since
/// it would need escaping, and would show wherever statements are listed.
#[cfg(feature = "postgres")]
pub(super) fn literals(query: &dyn QueryFragment<Pg>) -> Option<Vec<String>> {
    let literal = |(id, value)| {
        let (text, type_name) = match (id, value) {
            (16, Value::Boolean(flag)) => (flag.to_string(), "bool"),
            (20, Value::Integer(number)) => (number.to_string(), "int8"),
            (21, Value::Integer(number)) => (number.to_string(), "int2"),
            (23, Value::Integer(number)) => (number.to_string(), "int4"),
            (2950, Value::Text(hex)) => (format!("'{hex}'"), "uuid"),
            _ => return None,
        };
        Some(format!("CAST({text} AS pg_catalog.{type_name})"))
    };
    read_with_types(&sent_values(query).ok()?)?.into_iter().map(literal).collect()
}

fn read_with_types(sent: &str) -> Option<Vec<(u32, Value)>> {
    let (types, values) = raw_binds(sent)?;
    let id = |rest: &str| rest.split_once(',')?.0.parse().ok();
    let ids: Vec<u32> = types.split("{ oid: ").skip(1).map(id).collect::<Option<_>>()?;
    let each = ids.iter().zip(&values).map(|(&id, bytes)| (id, value(id, bytes.as_deref())));
    (ids.len() == values.len()).then(|| each.collect())
}

fn collect(
    query: &dyn QueryFragment<Pg>,
    types: &mut Types,
) -> QueryResult<RawBytesBindCollector<Pg>> {
    let mut values = RawBytesBindCollector::default();
    query.collect_binds(&mut values, types, &Pg).map(|()| values)
}

/// A value in the binary form of the type with this id, which is 0 for a custom one.
fn value(id: u32, bytes: Option<&[u8]>) -> Value {
    let Some(bytes) = bytes else { return Value::Null };
    let found = match id {
        16 => Some(Value::Boolean(bytes != [0])),
        20 | 21 | 23 => integer(bytes).map(|number| Value::Integer(number.into())),
        25 | 1042 | 1043 => str::from_utf8(bytes).ok().map(|text| Value::Text(text.to_owned())),
        1082 => integer(bytes).map(date),
        2950 => bytes.try_into().ok().map(|bytes| {
            let hex = format!("{:032x}", u128::from_be_bytes(bytes));
            Value::Text([0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &hex[part]).join("-"))
        }),
        // A label has no NUL, and an array starts with one.
        0 if !bytes.contains(&0) => Some(Value::Custom(bytes.to_vec())),
        _ if id == 0 || ARRAYS.contains(&id) => list(bytes),
        _ => None,
    };
    found.unwrap_or(Value::Other)
}

fn integer(bytes: &[u8]) -> Option<i64> {
    let (&first, rest) = bytes.split_first().filter(|_| bytes.len() <= 8)?;
    Some(rest.iter().fold(i64::from(first as i8), |number, &byte| number << 8 | i64::from(byte)))
}

/// An array of one dimension: that number, a flag, its elements' type, its length, its first index,
/// and each element after its size.
fn list(bytes: &[u8]) -> Option<Value> {
    let (head, mut rest) =
        bytes.split_at_checked(20).filter(|_| bytes.starts_with(&[0, 0, 0, 1]))?;
    let (id, mut values) = (integer(&head[8..12])? as u32, Vec::new());
    while let Some((size, after)) = rest.split_at_checked(4) {
        let size = usize::try_from(integer(size)?).ok();
        let (element, after) = after.split_at_checked(size.unwrap_or(0))?;
        values.push(value(id, size.map(|_| element)));
        rest = after;
    }
    Some(Value::List(values))
}

/// The date this many days after the first of January 2000.
fn date(days: i64) -> Value {
    const DAYS_IN_400_YEARS: i64 = 146_097;
    let is_leap = |year: i64| year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let mut year = 2000 + 400 * days.div_euclid(DAYS_IN_400_YEARS);
    let (mut day, mut month) = (days.rem_euclid(DAYS_IN_400_YEARS), 1);
    while day >= 365 + i64::from(is_leap(year)) {
        day -= 365 + i64::from(is_leap(year));
        year += 1;
    }
    for length in [31, 28 + i64::from(is_leap(year)), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if day < length {
            break;
        }
        (day, month) = (day - length, month + 1);
    }
    if year < 1 {
        Value::Other
    } else {
        Value::Date(format!("{year:04}-{month:02}-{:02}", day + 1))
    }
}

impl PgMetadataLookup for Types {
    fn lookup_type(&mut self, type_name: &str, schema: Option<&str>) -> PgTypeMetadata {
        let id = self.ids.get(self.names.len()).cloned();
        self.names.push((type_name.to_owned(), schema.map(str::to_owned)));
        id.unwrap_or(PgTypeMetadata::new(0, 0))
    }
}

#[test]
fn days_are_counted_through_leap_years() {
    let dates = ["1999-12-31", "2000-02-29", "2000-12-31", "2100-03-01", "1970-01-01"];
    assert_eq!(
        [-1, 59, 365, 36_584, -10_957].map(date),
        dates.map(|text| Value::Date(text.into()))
    );
}
