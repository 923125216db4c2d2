use daytank_model::{Comparison, Result};

use super::flavor::{IS_MARIADB, either, is_mariadb};
use super::names::Name;
use super::{Conn, Family};
use crate::catalog::{Catalog, ColumnFacts, Filler, TableFacts};
use crate::dialect::Kind;
use crate::sql::{Sql, Words, run_script};
use crate::value::Spelling;

/// The one collation of each server under which text compares as it does in Rust.
const EXACT: &str = "'utf8mb4_nopad_bin', 'utf8mb4_0900_bin'";

const FRESH_STATISTICS: &str =
    "SET @daytank_expiry = @@information_schema_stats_expiry, information_schema_stats_expiry = 0";

/// A table or a view.
pub(super) struct Table {
    pub(super) facts: TableFacts,
    /// When its definition was last written, to the second.
    pub(super) defined_at: Option<i64>,
    /// What InnoDB calls it, in lower case.
    pub(super) file: String,
    /// The expression of each column that is computed when it is read.
    pub(super) expressions: Vec<String>,
}

/// A table of the connection's own database has a bare name for its identity, so that trigger SQL
/// made on one database can be run on another. Only such a table can be watched.
pub(super) fn describe<DB: Family>(conn: &mut Conn<DB>, table: &str) -> Result<Option<Table>> {
    let Some(asked) = Name::parse(table) else { return Ok(None) };
    let file = either(
        "concat(CAST(CONVERT(table_schema USING filename) AS BINARY), '/', \
           CAST(CONVERT(table_name USING filename) AS BINARY))",
        "lower(concat(table_schema, '/', table_name))",
    );
    let sql = Sql::<DB>::new(format!(
        "SELECT nullif(CAST(table_schema AS BINARY), CAST(database() AS BINARY)), table_name, \
           IF(table_type = 'SEQUENCE', NULL, engine), \
           CAST(unix_timestamp(create_time) AS SIGNED), {file}, {IS_MARIADB} \
         FROM information_schema.tables",
    ));
    type Entry = (Option<String>, String, Option<String>, Option<i64>, String, i64);
    let Some((schema, name, engine, defined_at, file, is_mariadb)) =
        asked.filter(sql).first::<Entry>(conn)?
    else {
        return Ok(None);
    };
    let is_mariadb = is_mariadb == 1;
    let name = Name { schema, table: name };
    let identity = name.to_string();
    let other_engine = engine.as_ref().filter(|engine| *engine != "InnoDB");
    let refusal = other_engine.map(|engine| {
        format!(
            "the table {identity} has the engine {engine}, and Daytank relies on InnoDB's \
             transactions: ALTER TABLE {identity} ENGINE = InnoDB"
        )
    });
    let what = match (&engine, other_engine, &name.schema) {
        (None, ..) => Some("is a view or a sequence".to_owned()),
        (_, Some(engine), _) => Some(format!("has the engine {engine}")),
        (_, _, schema) => schema.as_ref().map(|_| "is in another database".to_owned()),
    };
    let sql = Sql::<DB>::new(
        "SELECT column_name, column_type, is_nullable = 'YES', column_key = 'PRI', \
           nullif(generation_expression, ''), extra, column_default FROM information_schema.columns",
    );
    type Described = (String, String, i64, i64, Option<String>, String, Option<String>);
    let described: Vec<Described> =
        name.filter(sql).text(" ORDER BY ordinal_position").load(conn)?;
    let (mut columns, mut expressions, mut fillers) = (Vec::new(), Vec::new(), Vec::new());
    for (name, type_name, nullable, primary, expression, extra, default) in described {
        let column = ColumnFacts {
            name,
            type_name,
            nullable: nullable == 1,
            primary: primary == 1,
            replace_default: None,
            generated: expression.is_some(),
        };
        let expression = expression.filter(|_| extra.contains("VIRTUAL"));
        expressions.extend(expression.map(|text| if is_mariadb { text } else { unescaped(&text) }));
        if !is_mariadb {
            fillers.extend(filler(&extra, default).map(|it| (column.name.clone(), it)));
        }
        columns.push(column);
    }
    let facts = TableFacts {
        unwatchable: what.map(|what| format!("{identity} {what}")),
        target: identity.clone(),
        identity,
        name: name.table,
        refusal,
        defers_key: false,
        has_returning: is_mariadb,
        fillers,
        columns,
    };
    Ok(Some(Table { facts, defined_at, file: file.to_ascii_lowercase(), expressions }))
}

/// MySQL's catalog garbles what is not ASCII, and an expression of other columns cannot be run alone.
fn filler(extra: &str, default: Option<String>) -> Option<Filler> {
    match default {
        _ if extra.contains("auto_increment") => Some(Filler::Serial),
        Some(text) if extra.contains("DEFAULT_GENERATED") => {
            (text.is_ascii() && !text.contains('`')).then(|| Filler::Expression(unescaped(&text)))
        }
        default => default.map(|_| Filler::Constant),
    }
}

/// MySQL's catalog has a backslash before each quote and backslash of an expression.
fn unescaped(text: &str) -> String {
    let mut chars = text.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) }))
        .collect()
}

/// What in some SQL can give another answer with no write, of all that is built in.
pub(super) fn moving_part(words: &Words) -> Option<&'static str> {
    const KEYWORDS: [&str; 13] = [
        "current_date",
        "current_time",
        "current_timestamp",
        "localtime",
        "localtimestamp",
        "utc_date",
        "utc_time",
        "utc_timestamp",
        "sysdate",
        "nextval",
        "currval",
        "previous",
        "system_time",
    ];
    const FUNCTIONS: [&str; 20] = [
        "now",
        "curdate",
        "curtime",
        "rand",
        "random_bytes",
        "uuid",
        "uuid_short",
        "uuid_v4",
        "uuid_v7",
        "sys_guid",
        "connection_id",
        "last_insert_id",
        "found_rows",
        "row_count",
        "lastval",
        "get_lock",
        "is_free_lock",
        "is_used_lock",
        "load_file",
        "encrypt",
    ];
    let called = words.iter().filter(|word| word.is_call()).find_map(|word| {
        word.among(&FUNCTIONS)
            .or(word.among(&["unix_timestamp"]).filter(|_| word.argument_count() == 0))
    });
    let variable =
        || words.sql().split('\'').step_by(2).any(|sql| sql.contains('@')).then_some("a variable");
    called.or_else(|| words.keyword(&KEYWORDS)).or_else(variable)
}

/// A column's type without its length and options.
pub(super) fn base_type(column: &ColumnFacts) -> &str {
    column.type_name.split(['(', ' ']).next().unwrap_or_default()
}

/// The kind of a column's values, with every size of integer as a `BigInt`.
pub(super) fn kind_of(column: &ColumnFacts) -> Kind {
    match base_type(column) {
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "year" => Kind::BigInt,
        "float" => Kind::Float,
        "double" => Kind::Double,
        "decimal" => Kind::Numeric,
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" | "enum" | "set"
        | "uuid" | "inet4" | "inet6" => Kind::Text,
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => Kind::Binary,
        "json" => Kind::Json,
        "date" => Kind::Date,
        "time" => Kind::Time,
        "datetime" | "timestamp" => Kind::Timestamp,
        _ => Kind::Other,
    }
}

/// See [`Reads::spellings`](crate::reads::Reads::spellings).
pub(super) fn spellings<DB: Family>(
    conn: &mut Conn<DB>,
    table: &TableFacts,
) -> Result<Vec<Option<Spelling>>> {
    let sql = Sql::<DB>::new("SELECT column_name FROM information_schema.columns");
    let exact: Vec<(String,)> = match Name::parse(&table.identity) {
        Some(name) => name
            .filter(sql)
            .text(&format!(" AND collation_name IN ({EXACT}, 'utf8mb4_bin')"))
            .load(conn)?,
        None => Vec::new(),
    };
    let spelling = |column: &ColumnFacts| match (base_type(column), kind_of(column)) {
        _ if column.generated || column.type_name.contains("zerofill") => None,
        ("year" | "set", _) => None,
        ("uuid", _) => Some(Spelling::Uuid),
        (_, Kind::BigInt) => Some(Spelling::Integer),
        (_, Kind::Date) => Some(Spelling::Date),
        (_, Kind::Text) => {
            exact.iter().any(|(name,)| *name == column.name).then_some(Spelling::Text)
        }
        _ => None,
    };
    Ok(table.columns.iter().map(spelling).collect())
}

impl<DB: Family> Catalog for DB {
    fn describe(conn: &mut Conn<DB>, table: &str) -> Result<Option<TableFacts>> {
        Ok(describe(conn, table)?.map(|table| table.facts))
    }

    /// The catalog hides a table from a user with no rights on it, who must not take it for missing.
    fn has_table(conn: &mut Conn<DB>, name: &str) -> Result<bool> {
        let sql = Sql::<Self>::new("SELECT 1 FROM information_schema.tables ")
            .text("WHERE table_schema = database() AND table_name = ");
        if sql.bind(name).first::<(i64,)>(conn)?.is_some() {
            return Ok(true);
        }
        let probe = Sql::<Self>::new(format!("SELECT 1 FROM {name} LIMIT 0")).unprepared();
        match probe.first::<(i64,)>(conn) {
            Err(error) if error.to_string().contains("command denied") => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// Diesel converts between kinds of number without a word, and would drop a fraction.
    fn holds(column: &ColumnFacts, kind: Kind) -> bool {
        match (kind, kind_of(column)) {
            (Kind::Other, _)
            | (Kind::SmallInt | Kind::Integer | Kind::Bool | Kind::Numeric, Kind::BigInt)
            | (Kind::Json | Kind::Binary | Kind::Uuid, Kind::Text)
            | (Kind::Text, Kind::Json) => true,
            (kind, actual) => kind == actual,
        }
    }

    fn comparison(
        conn: &mut Conn<DB>,
        table: &TableFacts,
        column: &ColumnFacts,
        kind: Kind,
    ) -> Result<Comparison> {
        Ok(match (base_type(column), kind) {
            ("json", _) | (_, Kind::Json) => Comparison::Opaque,
            // A Rust enum or `Uuid` has one spelling for each value.
            ("enum", Kind::Other) | ("uuid", Kind::Uuid) => Comparison::Exact,
            // `CHAR` drops trailing spaces, and a member of an enum also equals its number.
            ("uuid" | "inet4" | "inet6" | "enum" | "set" | "char", _) => Comparison::Loose,
            _ if kind_of(column) == Kind::Text && !is_exact_text(conn, table, column)? => {
                Comparison::Loose
            }
            _ => Comparison::Exact,
        })
    }

    fn estimate_rows(conn: &mut Conn<DB>, table: &str) -> Result<Option<u64>> {
        let Some(name) = Name::parse(table) else { return Ok(None) };
        let sql = name.filter(Sql::<DB>::new(
            "SELECT CAST(table_rows AS SIGNED) FROM information_schema.tables",
        ));
        // MySQL would repeat for a day what it answered last, perhaps of a table that was empty.
        let is_cached = !is_mariadb(conn)?;
        if is_cached {
            run_script(conn, FRESH_STATISTICS)?;
        }
        let found = sql.first::<(Option<i64>,)>(conn);
        if is_cached {
            run_script(conn, "SET information_schema_stats_expiry = @daytank_expiry")?;
        }
        Ok(found?.and_then(|(rows,)| rows?.try_into().ok()))
    }
}

fn is_exact_text<DB: Family>(
    conn: &mut Conn<DB>,
    table: &TableFacts,
    column: &ColumnFacts,
) -> Result<bool> {
    let Some(name) = Name::parse(&table.identity) else { return Ok(false) };
    let sql = Sql::<DB>::new("SELECT collation_name FROM information_schema.columns");
    let sql = name.filter(sql).text(" AND CAST(column_name AS BINARY) = ").bind(&*column.name);
    Ok(sql.text(&format!(" AND collation_name IN ({EXACT})")).first::<(String,)>(conn)?.is_some())
}
