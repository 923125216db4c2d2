//! Reads a query's values back from [`Dialect::sent_values`](crate::dialect::Dialect::sent_values).
//! That is the `Debug` form of Diesel's collector, which shows them in no other way.

use crate::value::{Value, listed_bytes};

pub(super) fn read(sent: &str) -> Option<Vec<Value>> {
    let (mut rest, mut values) = (sent.split_once("binds: [")?.1, Vec::new());
    while let Some(pair) = rest.strip_prefix('(') {
        let (kind, after) = pair.split_at(pair.find(['(', ','])?);
        let (value, after) = match kind {
            "Null" => (Value::Null, after),
            "String" | "BorrowedString" => {
                let (text, after) = text(after.strip_prefix("(\"")?)?;
                (Value::Text(text), after.strip_prefix(')')?)
            }
            _ => {
                let (inside, after) = after.strip_prefix('(')?.split_once(')')?;
                let value = match kind {
                    "I32" | "I64" => Value::Integer(inside.parse().ok()?),
                    "Binary" | "BorrowedBinary" => {
                        Value::Bytes(listed_bytes(inside.trim_matches(['[', ']']))?)
                    }
                    _ => Value::Other,
                };
                (value, after)
            }
        };
        values.push(value);
        rest = after.split_once(')')?.1.trim_start_matches([',', ' ']);
    }
    Some(values)
}

/// The text up to the closing quote, and what follows that.
fn text(escaped: &str) -> Option<(String, &str)> {
    let (mut text, mut chars) = (String::new(), escaped.chars());
    loop {
        text.push(match chars.next()? {
            '"' => return Some((text, chars.as_str())),
            '\\' => match chars.next()? {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                '0' => '\0',
                'u' => {
                    let (digits, rest) = chars.as_str().strip_prefix('{')?.split_once('}')?;
                    chars = rest.chars();
                    char::from_u32(u32::from_str_radix(digits, 16).ok()?)?
                }
                quoted @ ('"' | '\'' | '\\') => quoted,
                _ => return None,
            },
            plain => plain,
        });
    }
}

#[test]
fn values_come_back_as_they_were_bound() {
    use diesel::sql_types::{BigInt, Binary, Double, Nullable, Text};

    use crate::dialect::Dialect;

    let odd = "a\"), (I64(1), \\ \n\0\u{301}'é";
    let query = diesel::sql_query("").bind::<Text, _>(odd).bind::<Nullable<Text>, _>(None::<&str>);
    let query = query.bind::<BigInt, _>(-7).bind::<Double, _>(0.5).bind::<Binary, _>([1, 2]);
    let expected = [
        Value::Text(odd.into()),
        Value::Null,
        Value::Integer(-7),
        Value::Other,
        Value::Bytes(vec![1, 2]),
    ];
    assert_eq!(read(&diesel::sqlite::Sqlite::sent_values(&query).unwrap()).unwrap(), expected);
}
