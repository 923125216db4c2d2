//! MySQL's `INSERT` returns nothing, so the new row's key is worked out beforehand.

use daytank_model::Result;

use super::catalog::{base_type, kind_of};
use super::names::quote;
use super::{Conn, Family};
use crate::catalog::{ColumnFacts, Filler, TableFacts};
use crate::dialect::{Kind, Param};
use crate::sql::Sql;
use crate::table::{Assignments, NewRow};

/// See [`WriteDialect::foresee`](crate::table::WriteDialect::foresee).
pub(super) fn foresee<DB: Family>(
    conn: &mut Conn<DB>,
    table: &TableFacts,
    key: &[ColumnFacts],
    values: &mut Assignments<DB>,
) -> Result<Option<NewRow<DB>>> {
    let sent = |values: &Assignments<DB>, name: &str| {
        values.iter().find(|(own, _)| own == name).map(|(_, value)| value.clone())
    };
    let serial = table.fillers.iter().find(|(_, filler)| matches!(filler, Filler::Serial));
    if let Some((name, _)) = serial {
        // An insert that draws no number leaves that of an earlier one.
        Sql::<DB>::new("DO last_insert_id(0)").execute(conn)?;
        if sent(values, name).is_none() {
            let condition = format!("{} = last_insert_id() AND last_insert_id() <> 0", quote(name));
            return Ok(Some(NewRow {
                condition: Param::new(Sql::new(condition)),
                may_exist: false,
            }));
        }
    }

    let filler = |name: &str| table.fillers.iter().find(|(own, _)| own == name).map(|it| &it.1);
    let is_known =
        |it: &&ColumnFacts| sent(values, &it.name).is_some() || filler(&it.name).is_some();
    let primary = Vec::from_iter(table.columns.iter().filter(|column| column.primary));
    let mut keys = [primary, Vec::from_iter(key)].into_iter();
    let Some(columns) = keys.find(|key| !key.is_empty() && key.iter().all(is_known)) else {
        return Ok(None);
    };
    let mut condition = Sql::new("TRUE");
    for column in columns {
        let value = match (sent(values, &column.name), filler(&column.name)) {
            (Some(value), Some(Filler::Serial)) => {
                let either = Sql::new("IF(last_insert_id() = 0, ").bind(value);
                Param::new(either.text(", last_insert_id())"))
            }
            (Some(value), _) => value,
            (None, Some(Filler::Constant)) => {
                condition =
                    condition.text(&format!(" AND {0} = DEFAULT({0})", quote(&column.name)));
                continue;
            }
            (None, Some(Filler::Expression(expression))) => {
                let Some(value) = evaluate(conn, expression, column)? else { return Ok(None) };
                values.push((column.name.clone(), value.clone()));
                value
            }
            (None, _) => return Ok(None),
        };
        condition =
            as_stored(condition.text(&format!(" AND {} = ", quote(&column.name))), column, value);
    }
    Ok(Some(NewRow { condition: Param::new(condition), may_exist: true }))
}

/// A default such as `uuid()` is new each time, so it is drawn here and then sent.
fn evaluate<DB: Family>(
    conn: &mut Conn<DB>,
    expression: &str,
    column: &ColumnFacts,
) -> Result<Option<Param<DB>>> {
    let select =
        |kind: &str| Sql::<DB>::new(format!("SELECT CAST(({expression}) AS {kind}) LIMIT 1"));
    if kind_of(column) == Kind::Binary {
        let bytes = select("BINARY").first::<(Option<Vec<u8>>,)>(conn)?;
        return Ok(bytes.and_then(|(bytes,)| bytes).map(Param::from));
    }
    let text = select("CHAR").first::<(Option<String>,)>(conn)?.and_then(|(text,)| text);
    // Text would be compared with an integer as a float, which has too few digits.
    Ok(text.map(|text| match kind_of(column) {
        Kind::BigInt => Param::new(Sql::new("CAST(").bind(text).text(" AS DECIMAL(20))")),
        _ => Param::from(text),
    }))
}

/// Appends a value as its column will hold it: rounded, padded or trimmed.
fn as_stored<DB: Family>(sql: Sql<DB>, column: &ColumnFacts, value: Param<DB>) -> Sql<DB> {
    let sized = column.type_name.split(' ').next().unwrap_or_default();
    let target = match base_type(column) {
        "decimal" | "datetime" | "time" | "date" | "binary" => sized.to_owned(),
        "timestamp" => sized.replace("timestamp", "datetime"),
        "char" => return sql.text("rtrim(").bind(value).text(")"),
        _ => return sql.bind(value),
    };
    sql.text("CAST(").bind(value).text(&format!(" AS {target})"))
}
