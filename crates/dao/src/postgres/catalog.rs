use daytank_model::{Comparison, Result};
use diesel::pg::Pg;

use super::connection::Conn;
use crate::catalog::{Catalog, ColumnFacts, TableFacts};
use crate::dialect::Kind;
use crate::sql::Sql;
use crate::value::Spelling;

/// The built-in types that are not sent as text, with their ids, and the kind that each reads as.
const BINARY_TYPES: [(&str, u32, Kind); 18] = [
    ("smallint", 21, Kind::SmallInt),
    ("integer", 23, Kind::Integer),
    ("bigint", 20, Kind::BigInt),
    ("real", 700, Kind::Float),
    ("double precision", 701, Kind::Double),
    ("numeric", 1700, Kind::Numeric),
    ("boolean", 16, Kind::Bool),
    ("bytea", 17, Kind::Binary),
    ("date", 1082, Kind::Date),
    ("time without time zone", 1083, Kind::Time),
    ("timestamp without time zone", 1114, Kind::Timestamp),
    ("timestamp with time zone", 1184, Kind::Timestamp),
    ("uuid", 2950, Kind::Uuid),
    ("json", 114, Kind::Json),
    ("jsonb", 3802, Kind::Json),
    ("interval", 1186, Kind::Other),
    ("inet", 869, Kind::Other),
    ("money", 790, Kind::Other),
];

impl Catalog for Pg {
    fn describe(conn: &mut Conn, table: &str) -> Result<Option<TableFacts>> {
        // A domain is read and compared as the type under it. Only `character` keeps its length, which
        // a logged key needs to get its padding back.
        let sql = Sql::<Pg>::new(
            "SELECT format('%I.%I', n.nspname, c.relname), c.relname::text, \
               CASE c.relpersistence WHEN 't' THEN 't' ELSE c.relkind::text END, a.attname::text, \
               (WITH RECURSIVE under(oid, base, size, base_size) AS ( \
                  SELECT oid, typbasetype, a.atttypmod, typtypmod FROM pg_type WHERE oid = a.atttypid UNION ALL \
                  SELECT t.oid, t.typbasetype, base_size, t.typtypmod \
                  FROM pg_type t JOIN under ON t.oid = under.base) \
                SELECT format_type(oid, CASE WHEN oid = 'bpchar'::regtype THEN size END) \
                FROM under WHERE base = 0), \
               (a.attnotnull::int \
                 + 2 * coalesce(a.attnum = ANY (k.conkey) AND NOT c.relhassubclass, false)::int \
                 + 4 * (a.attgenerated <> '' OR a.attidentity = 'a')::int \
                 + 8 * coalesce(k.condeferrable OR c.relhasrules, false)::int)::int8 \
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
             JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped \
             LEFT JOIN pg_constraint k ON k.conrelid = c.oid AND k.contype = 'p' \
             WHERE c.oid = to_regclass(",
        );
        let rows: Vec<(String, String, String, String, String, i64)> =
            sql.bind(table).text(") ORDER BY a.attnum").load(conn)?;
        let Some((identity, name, kind, _, _, flags)) = rows.first().cloned() else {
            return Ok(None);
        };
        let columns = rows.into_iter().map(|(.., name, type_name, flags)| ColumnFacts {
            name,
            type_name,
            nullable: flags & 1 == 0,
            primary: flags & 2 != 0,
            replace_default: None,
            generated: flags & 4 != 0,
        });
        let what = match &*kind {
            "r" | "p" => None,
            "v" => Some("a view"),
            "m" => Some("a materialized view"),
            "f" => Some("a foreign table"),
            _ => Some("no plain table"),
        };
        Ok(Some(TableFacts {
            unwatchable: what.map(|what| format!("{identity} is {what}")),
            target: identity.clone(),
            identity,
            name,
            refusal: None,
            has_returning: true,
            fillers: Vec::new(),
            defers_key: flags & 8 != 0,
            columns: columns.collect(),
        }))
    }

    fn has_table(conn: &mut Conn, name: &str) -> Result<bool> {
        Ok(persistence(conn, name)?.is_some())
    }

    /// Results come in binary with no type check, so a `bigint` read as a `Double` would be garbage.
    fn holds(column: &ColumnFacts, kind: Kind) -> bool {
        let binary = BINARY_TYPES.iter().find(|(name, ..)| *name == column.type_name);
        let is_array = column.type_name.ends_with("[]");
        // Enums and many extension types are sent as text.
        let actual =
            binary.map_or(if is_array { Kind::Other } else { Kind::Text }, |found| found.2);
        kind == actual || kind == Kind::Other
    }

    fn comparison(
        conn: &mut Conn,
        table: &TableFacts,
        column: &ColumnFacts,
        kind: Kind,
    ) -> Result<Comparison> {
        Ok(match column.type_name.as_str() {
            // The log's text of these does not say how they were stored.
            "character[]" | "bpchar" | "interval" | "json" | "jsonb" => Comparison::Opaque,
            name if is_padded(name) || name.trim_end_matches("[]").ends_with("citext") => {
                Comparison::Loose
            }
            _ if matches!(kind, Kind::Text | Kind::Other) => {
                let sql = Sql::<Pg>::new(
                    "SELECT 1::int8 FROM pg_attribute a JOIN pg_collation c ON c.oid = a.attcollation \
                 WHERE NOT c.collisdeterministic AND a.attrelid = to_regclass(",
                );
                let sql = sql.bind(&*table.identity).text(") AND a.attname = ").bind(&*column.name);
                sql.first::<(i64,)>(conn)?.map_or(Comparison::Exact, |_| Comparison::Loose)
            }
            _ => Comparison::Exact,
        })
    }

    #[cfg(feature = "postgres")]
    fn bulk_statement(
        select: &dyn diesel::query_builder::QueryFragment<Self>,
        table: &TableFacts,
        columns: &[(&str, Kind)],
    ) -> Option<String> {
        let checks = columns.iter().map(|&(name, kind)| and_fits(table, name, kind));
        Some(super::copy::spelt_out(select)? + &checks.collect::<String>())
    }

    fn estimate_rows(conn: &mut Conn, table: &str) -> Result<Option<u64>> {
        let sql = Sql::<Self>::new("SELECT reltuples::int8 FROM pg_class WHERE oid = to_regclass(");
        let estimate = sql.bind(table).text(")").first::<(i64,)>(conn)?;
        Ok(estimate.and_then(|(rows,)| rows.try_into().ok()))
    }
}

/// See [`Reads::spellings`](crate::reads::Reads::spellings).
pub(super) fn spellings(conn: &mut Conn, table: &TableFacts) -> Result<Vec<Option<Spelling>>> {
    // A cast of the user's own would change what is logged.
    let sql = Sql::<Pg>::new(
        "SELECT attname::text, (typtype = 'e' AND NOT EXISTS (SELECT FROM pg_cast \
           WHERE castsource = atttypid AND casttarget = 'text'::regtype))::int::int8 \
         FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_collation c ON c.oid = attcollation \
         WHERE c.collisdeterministic IS NOT FALSE AND attgenerated = '' AND attrelid = to_regclass(",
    );
    let plain: Vec<(String, i64)> = sql.bind(&*table.identity).text(")").load(conn)?;
    let spelling = |column: &ColumnFacts| {
        let (_, is_enum) = plain.iter().find(|(name, _)| *name == column.name)?;
        Some(match &*column.type_name {
            "smallint" | "integer" | "bigint" => Spelling::Integer,
            "text" | "character varying" | "bpchar" => Spelling::Text,
            name if is_padded(name) && !name.ends_with("[]") => Spelling::Text,
            "boolean" => Spelling::Boolean,
            "date" => Spelling::Date,
            "uuid" => Spelling::Uuid,
            _ => return (*is_enum == 1).then_some(Spelling::Label),
        })
    };
    Ok(table.columns.iter().map(spelling).collect())
}

pub(super) fn is_padded(type_name: &str) -> bool {
    type_name.starts_with("character(")
}

/// [`Catalog::holds`], for the type of a value in a result.
pub(super) fn fits(oid: u32, kind: Kind) -> bool {
    let actual =
        BINARY_TYPES.iter().find(|found| found.1 == oid).map_or(Kind::Text, |found| found.2);
    kind == actual || kind == Kind::Other
}

/// [`fits`], as a further condition that the server checks once, with the table locked.
#[cfg(feature = "postgres")]
fn and_fits(table: &TableFacts, column: &str, kind: Kind) -> String {
    let test = match kind {
        Kind::Other => return String::new(),
        Kind::Text => "<> ALL",
        _ => "= ANY",
    };
    let types = BINARY_TYPES.iter().filter(|found| kind == Kind::Text || found.2 == kind);
    let ids = Vec::from_iter(types.map(|found| found.1.to_string())).join(",");
    let (table, column) = (&table.identity, <Pg as crate::dialect::Dialect>::quote(column));
    // `COALESCE` gives the type under a domain, which is the one that a result would name.
    format!(
        " AND pg_catalog.pg_typeof(COALESCE((NULL::{table}).{column}, NULL))::pg_catalog.oid \
         {test} ('{{{ids}}}')"
    )
}

/// The `relpersistence` of one of Daytank's own tables, if it exists.
pub(super) fn persistence(conn: &mut Conn, name: &str) -> Result<Option<String>> {
    // Reading pg_class goes by the statement's snapshot, where a name lookup may lag behind.
    let sql = Sql::<Pg>::new(
        "SELECT c.relpersistence::text FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
         WHERE n.nspname = ANY (current_schemas(false)) AND c.relname = ",
    );
    let sql =
        sql.bind(name).text("::name ORDER BY array_position(current_schemas(false), n.nspname)");
    Ok(sql.first(conn)?.map(|(persistence,)| persistence))
}
