use daytank_model::{Comparison, Result};
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;

use crate::catalog::{Catalog, ColumnFacts, TableFacts};
use crate::dialect::{Dialect, Kind};
use crate::sql::{Sql, Words};
use crate::value::Spelling;

/// How SQLite converts the values put in a column, which follows from its declared type.
#[derive(PartialEq)]
enum Affinity {
    Integer,
    Text,
    None,
    Real,
    Numeric,
}

/// A row of `pragma_table_xinfo`.
type Described = (String, String, i64, i64, Option<String>, i64);

impl Catalog for Sqlite {
    fn describe(conn: &mut Conn, table: &str) -> Result<Option<TableFacts>> {
        let (schema, name) = unquote(table);
        // Reading the schema table makes the connection notice changes made through other ones.
        let sql = Sql::<Sqlite>::new(
            "SELECT name, type, wr, (SELECT count(*) FROM sqlite_master) FROM pragma_table_list(",
        );
        let sql = sql.bind(&*name).text(") WHERE schema = ").bind(&*schema);
        let Some((name, kind)) = sql.first::<(String, String)>(conn)? else { return Ok(None) };

        let sql = Sql::<Sqlite>::new(
            "SELECT name, type, `notnull`, pk, dflt_value, hidden FROM pragma_table_xinfo(",
        );
        let rows: Vec<Described> =
            sql.bind(&*name).text(", ").bind(&*schema).text(")").load(conn)?;
        let primary_columns = rows.iter().filter(|row| row.3 > 0).count();
        let column = |(name, type_name, not_null, primary, default, hidden): Described| {
            let is_rowid =
                primary > 0 && primary_columns == 1 && type_name.eq_ignore_ascii_case("INTEGER");
            ColumnFacts {
                name,
                type_name,
                nullable: not_null == 0 && !is_rowid,
                primary: primary > 0,
                replace_default: default.filter(|_| not_null == 1).map(as_expression),
                generated: hidden >= 2,
            }
        };
        let in_main = schema.eq_ignore_ascii_case("main");
        let prefix = if in_main { String::new() } else { Sqlite::quote(&schema) + "." };
        let identity = prefix + &Sqlite::quote(&name);
        let what = match &*kind {
            "table" => (!in_main).then_some("in another database"),
            "view" => Some("a view"),
            _ => Some("part of a virtual table"),
        };
        Ok(Some(TableFacts {
            unwatchable: what.map(|what| format!("{identity} is {what}")),
            identity,
            target: [&*schema, &*name].map(Sqlite::quote).join("."),
            refusal: None,
            has_returning: true,
            fillers: Vec::new(),
            defers_key: false,
            columns: rows.into_iter().map(column).collect(),
            name,
        }))
    }

    fn holds(column: &ColumnFacts, kind: Kind) -> bool {
        use Affinity::{Integer, Real, Text};
        match kind {
            Kind::SmallInt | Kind::Integer | Kind::BigInt => {
                !matches!(affinity(column), Text | Real)
            }
            Kind::Bool | Kind::Float | Kind::Double => affinity(column) != Text,
            Kind::Text => !matches!(affinity(column), Integer | Real),
            _ => true,
        }
    }

    fn comparison(
        conn: &mut Conn,
        table: &TableFacts,
        column: &ColumnFacts,
        kind: Kind,
    ) -> Result<Comparison> {
        Ok(match kind {
            Kind::SmallInt | Kind::Integer | Kind::BigInt | Kind::Bool => Comparison::Exact,
            // One value can be stored as several texts, or is compared as floating point.
            Kind::Time | Kind::Timestamp | Kind::Json => Comparison::Opaque,
            Kind::Numeric | Kind::Float | Kind::Double => Comparison::Opaque,
            // It can hold numbers, which differ from their text.
            Kind::Text if affinity(column) != Affinity::Text => Comparison::Opaque,
            _ if has_loose_collation(conn, table, &column.name)? => Comparison::Loose,
            _ => Comparison::Exact,
        })
    }

    fn hidden_column(name: &str) -> Option<ColumnFacts> {
        ["rowid", "_rowid_", "oid"].contains(&name).then(|| ColumnFacts {
            name: name.to_owned(),
            type_name: "INTEGER".to_owned(),
            nullable: false,
            primary: false,
            replace_default: None,
            generated: false,
        })
    }

    fn has_table(conn: &mut Conn, name: &str) -> Result<bool> {
        let sql = Sql::<Self>::new("SELECT 1 FROM sqlite_master WHERE name = ").bind(name);
        Ok(sql.first::<(i64,)>(conn)?.is_some())
    }

    fn estimate_rows(conn: &mut Conn, table: &str) -> Result<Option<u64>> {
        let count = Sql::<Self>::new(format!("SELECT count(*) FROM {table}")).first(conn)?;
        Ok(count.map(|(count,): (i64,)| count as u64))
    }
}

/// See [`Reads::spellings`](crate::reads::Reads::spellings). No pragma gives a column's collation, so
/// one of the application's own anywhere in the table counts for all its text.
pub(super) fn spellings(conn: &mut Conn, table: &TableFacts) -> Result<Vec<Option<Spelling>>> {
    let sql = Sql::<Sqlite>::new("SELECT sql FROM sqlite_master WHERE type = 'table' AND name = ");
    let (definition,): (String,) = sql.bind(&*table.name).first(conn)?.unwrap_or_default();
    let definition = Words::of_text(&definition);
    let is_plain = definition.iter().zip(definition.iter().skip(1)).all(|(word, next)| {
        word.among(&["collate"]).is_none() || next.among(&["binary", "nocase", "rtrim"]).is_some()
    });
    let spelling = |column: &ColumnFacts| match affinity(column) {
        _ if column.generated => None,
        Affinity::Numeric if column.type_name.eq_ignore_ascii_case("DATE") => {
            is_plain.then_some(Spelling::Date)
        }
        Affinity::Integer | Affinity::Numeric => Some(Spelling::Integer),
        Affinity::Text => is_plain.then_some(Spelling::Text),
        Affinity::None => Some(Spelling::Bytes),
        Affinity::Real => None,
    };
    Ok(table.columns.iter().map(spelling).collect())
}

/// No pragma gives a column's collation, but a compound query inherits it.
pub(super) fn has_loose_collation(conn: &mut Conn, table: &TableFacts, name: &str) -> Result<bool> {
    let probe = format!(
        "SELECT probe = 'A' OR probe = 'a ' FROM \
         (SELECT {} AS probe FROM {} WHERE 0 UNION ALL SELECT 'a' LIMIT 1)",
        Sqlite::quote(name),
        table.identity
    );
    Ok(Sql::<Sqlite>::new(probe).unprepared().first::<(i64,)>(conn)? != Some((0,)))
}

/// A default that is a bare or quoted word means that text, but in a trigger it would name a column.
fn as_expression(default: String) -> String {
    const KEYWORDS: [&str; 6] =
        ["NULL", "TRUE", "FALSE", "CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP"];
    let is_word = !default.starts_with(|c: char| c.is_ascii_digit())
        && default.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '$' || !c.is_ascii())
        && !KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(&default));
    let quoted = [("\"", "\""), ("`", "`"), ("[", "]")].into_iter().find_map(|(open, close)| {
        Some(default.strip_prefix(open)?.strip_suffix(close)?.replace(&close.repeat(2), close))
    });
    match quoted.as_deref().or(is_word.then_some(&default)) {
        Some(text) => format!("'{}'", text.replace('\'', "''")),
        None => default,
    }
}

fn affinity(column: &ColumnFacts) -> Affinity {
    let declared = column.type_name.to_ascii_uppercase();
    let has = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
    if has(&["INT"]) {
        Affinity::Integer
    } else if has(&["CHAR", "CLOB", "TEXT"]) {
        Affinity::Text
    } else if has(&["BLOB"]) || declared.is_empty() || declared == "ANY" {
        Affinity::None
    } else if has(&["REAL", "FLOA", "DOUB"]) {
        Affinity::Real
    } else {
        Affinity::Numeric
    }
}

/// The schema and name in `` `name` `` or `` `schema`.`name` ``.
fn unquote(table: &str) -> (String, String) {
    let mut parts = vec![String::new()];
    let (mut quoted, mut chars) = (false, table.chars().peekable());
    while let Some(next) = chars.next() {
        match next {
            '`' if !(quoted && chars.next_if_eq(&'`').is_some()) => quoted = !quoted,
            '.' if !quoted => parts.push(String::new()),
            other => parts.last_mut().into_iter().for_each(|part| part.push(other)),
        }
    }
    let name = parts.pop().unwrap_or_default();
    (parts.pop().unwrap_or_else(|| "main".to_owned()), name)
}
