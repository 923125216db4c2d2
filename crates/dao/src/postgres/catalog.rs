use daytank_model::Result;
use diesel::PgConnection as Conn;
use diesel::pg::Pg;

use crate::sql::Sql;
use crate::table::facts::{ColumnFacts, TableFacts};
use crate::table::shape::Kind;

const CHARACTER: &str = "character";

pub(super) fn describe(conn: &mut Conn, table: &str) -> Result<Option<TableFacts>> {
    // A domain is read and compared as the type under it.
    let sql = Sql::<Pg>::new(
        "SELECT format('%I.%I', n.nspname, c.relname), c.relname::text, c.relkind::text, \
           a.attname::text, \
           (WITH RECURSIVE under(oid, base) AS ( \
              SELECT oid, typbasetype FROM pg_type WHERE oid = a.atttypid UNION ALL \
              SELECT t.oid, t.typbasetype FROM pg_type t JOIN under ON t.oid = under.base) \
            SELECT format_type(oid, NULL) FROM under WHERE base = 0), \
           (a.attnotnull::int + 2 * EXISTS (SELECT FROM pg_constraint k WHERE k.conrelid = c.oid \
              AND k.contype = 'p' AND a.attnum = ANY (k.conkey) AND NOT c.relhassubclass)::int)::int8 \
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
         JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped \
         WHERE c.oid = to_regclass(",
    );
    let rows: Vec<(String, String, String, String, String, i64)> =
        sql.bind(table).text(") ORDER BY a.attnum").load(conn)?;
    let Some((identity, name, kind, ..)) = rows.first().cloned() else { return Ok(None) };
    let columns = rows.into_iter().map(|(.., name, type_name, flags)| ColumnFacts {
        name,
        type_name,
        nullable: flags & 1 == 0,
        primary: flags & 2 != 0,
        stand_in: None,
        generated: false,
    });
    let watchable = matches!(&*kind, "r" | "p");
    Ok(Some(TableFacts { identity, name, watchable, columns: columns.collect() }))
}

/// Results come in binary with no type check, so a `bigint` read as a `Double` would be garbage.
pub(super) fn holds(column: &ColumnFacts, kind: Kind) -> bool {
    let actual = match column.type_name.as_str() {
        "smallint" => Kind::SmallInt,
        "integer" => Kind::Integer,
        "bigint" => Kind::BigInt,
        "real" => Kind::Float,
        "double precision" => Kind::Double,
        "numeric" => Kind::Numeric,
        "boolean" => Kind::Bool,
        "text" | "character varying" | "name" | CHARACTER => Kind::Text,
        "bytea" => Kind::Binary,
        "date" => Kind::Date,
        "time without time zone" => Kind::Time,
        "timestamp without time zone" | "timestamp with time zone" => Kind::Timestamp,
        "uuid" => Kind::Uuid,
        "json" | "jsonb" => Kind::Json,
        "interval" | "inet" | "money" => Kind::Other,
        array if array.ends_with("[]") => Kind::Other,
        // Enums and many extension types are sent as text.
        _ => return matches!(kind, Kind::Other | Kind::Text),
    };
    kind == actual || kind == Kind::Other
}

pub(super) fn compares_oddly(
    conn: &mut Conn,
    table: &TableFacts,
    column: &ColumnFacts,
    kind: Kind,
) -> Result<Option<String>> {
    let reason = match column.type_name.as_str() {
        CHARACTER | "character[]" => "character(n) ignores trailing spaces",
        "interval" => "one day equals 24 hours",
        "json" | "jsonb" => "1 equals 1.0 in JSON",
        name if name.trim_end_matches("[]").ends_with("citext") => "citext ignores case",
        _ if matches!(kind, Kind::Text | Kind::Other) => {
            let sql = Sql::<Pg>::new(
                "SELECT 1::int8 FROM pg_attribute a JOIN pg_collation c ON c.oid = a.attcollation \
                 WHERE NOT c.collisdeterministic AND a.attrelid = to_regclass(",
            );
            let sql = sql.bind(&*table.identity).text(") AND a.attname = ").bind(&*column.name);
            if sql.first::<(i64,)>(conn)?.is_none() {
                return Ok(None);
            }
            "its collation is not deterministic"
        }
        _ => return Ok(None),
    };
    Ok(Some(reason.to_owned()))
}
