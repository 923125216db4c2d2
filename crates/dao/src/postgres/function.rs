//! The function that logs one table's changes, for a whole statement or for one row.

use diesel::pg::Pg;

use crate::change_log::{CHANGES, VALUE_CHARS, marked, marker};
use crate::dialect::Dialect;

/// A statement that changes more rows than this is logged as having changed them all. No reader
/// would take so many keys one by one.
const MOST_ROWS: usize = 100_000;

/// What a function logs, and where.
pub(super) struct Function<'a> {
    /// The log's schema, quoted, and the same inside a string's quotes.
    pub(super) home: (&'a str, &'a str),
    pub(super) watch: &'a str,
    pub(super) key: &'a [String],
    pub(super) values: &'a [String],
}

/// The name that a function's source says it logs under, with its key and its other columns.
pub(super) fn declared(source: &str) -> Option<(&str, Vec<String>, Vec<String>)> {
    let watch = source.strip_prefix("-- ")?.split(' ').next()?;
    Some((watch, marked("key", source)?, marked("values", source)?))
}

impl Function<'_> {
    /// No migration can make it fail a write. Without the log it does nothing. Without an indexed
    /// column it logs only keys, and without a key column it logs a NULL key, which stands for every row.
    pub(super) fn source(&self) -> String {
        let Self { home: (home, in_string), watch, key, values } = self;
        let count = key.len() + values.len();
        let arrays =
            |range: std::ops::Range<usize>| Vec::from_iter(range.map(|at| format!("c{at}")));
        let joined = |arrays: &[String]| match arrays {
            [] => "NULL::text[]".to_owned(),
            arrays => arrays.join(" || "),
        };
        let (keys, tags) = (arrays(0..key.len()), arrays(key.len()..count));
        let declared: String =
            arrays(0..count).iter().map(|name| format!(" {name} text[];")).collect();
        let is_one: String =
            keys.iter().map(|name| format!(" AND {name}[1] = ALL ({name})")).collect();
        let firsts: Vec<_> = keys.iter().map(|name| format!("{name}[1]")).collect();
        format!(
            "-- {watch} {} {}\n\
             #variable_conflict use_variable\n\
             DECLARE size int8; has_values boolean := true; one_key text[]; its_values text[];{declared}\n\
             BEGIN\n\
             IF to_regclass('{in_string}.{CHANGES}') IS NULL THEN RETURN NULL; END IF;\n\
             BEGIN\n{}\nEXCEPTION WHEN OTHERS THEN one_key := NULL;\nEND;\n\
             IF one_key IS NOT NULL THEN\n\
             INSERT INTO {home}.{CHANGES} (watch, key, indexed) VALUES ('{watch}', one_key, its_values);\n\
             RETURN NULL;\n\
             END IF;\n\
             BEGIN\n{}\nEXCEPTION WHEN OTHERS THEN\nhas_values := false;\n\
             BEGIN\n{}\nEXCEPTION WHEN OTHERS THEN size := NULL;\nEND;\n\
             END;\n\
             IF size = 0 THEN RETURN NULL; END IF;\n\
             IF size IS NULL OR size > {MOST_ROWS} * (1 + (TG_OP = 'UPDATE')::int) THEN\n\
             INSERT INTO {home}.{CHANGES} (watch) VALUES ('{watch}');\n\
             RETURN NULL;\n\
             END IF;\n\
             IF true{is_one} THEN one_key := ARRAY[{}]::text[]; END IF;\n\
             INSERT INTO {home}.{CHANGES} (watch, key, keys, indexed) VALUES ('{watch}', one_key, \
             CASE WHEN one_key IS NULL THEN {} END, CASE WHEN has_values THEN {} END);\n\
             RETURN NULL;\n\
             END",
            marker("key", key),
            marker("values", values),
            one_row(key, values),
            gather(key, values),
            gather(key, &[]),
            firsts.join(", "),
            joined(&keys),
            joined(&tags),
        )
    }
}

/// Sets `one_key` and `its_values` if just one row changed, and kept its key. That is the usual case,
/// and aggregates would cost it as much as all the rest. With more rows or none, `STRICT` raises.
fn one_row(key: &[String], values: &[String]) -> String {
    let key_of = |row: &str| format!("ARRAY[{}]::text[]", texts(row, key, &[]).join(", "));
    let found = |rows: &[&str]| {
        let cells = |at: usize| rows.iter().map(move |row| texts(row, &[], values).swap_remove(at));
        let values = match Vec::from_iter((0..values.len()).flat_map(cells)).join(", ") {
            cells if cells.is_empty() => "NULL::text[]".to_owned(),
            cells => format!("ARRAY[{cells}]"),
        };
        match *rows {
            [old, new] => {
                let (old, new) = (key_of(old), key_of(new));
                [format!("CASE WHEN {old} = {new} COLLATE \"C\" THEN {new} END"), values]
            }
            _ => [key_of(&rows.concat()), values],
        }
    };
    let of_rows = |rows: &[&str]| {
        let [key, values] = found(rows);
        format!("one_key := {key}; its_values := {values};")
    };
    let of_tables = |tables: &[&str]| {
        let (cells, tables) = (found(tables).join(", "), tables.join(", "));
        format!("SELECT {cells} INTO STRICT one_key, its_values FROM {tables} LIMIT 2;")
    };
    by_event(of_rows, of_tables)
}

/// The text of each of a row's key columns, and the start of each of its others.
fn texts(row: &str, key: &[String], values: &[String]) -> Vec<String> {
    let text = |name: &String| format!("{row}.{}::text", Pg::quote(name));
    let start = |name: &String| format!("left({}, {VALUE_CHARS})", text(name));
    key.iter().map(text).chain(values.iter().map(start)).collect()
}

/// Runs what `of_rows` or `of_tables` writes for the rows or the transition tables that this event has.
fn by_event(of_rows: impl Fn(&[&str]) -> String, of_tables: impl Fn(&[&str]) -> String) -> String {
    let choose = |[update, insert, delete]: [String; 3]| {
        format!(
            "IF TG_OP = 'UPDATE' THEN {update}\nELSIF TG_OP = 'INSERT' THEN {insert}\nELSE {delete}\nEND IF;"
        )
    };
    format!(
        "IF TG_LEVEL = 'ROW' THEN\n{}\nELSE\n{}\nEND IF;",
        choose([&["OLD", "NEW"][..], &["NEW"], &["OLD"]].map(of_rows)),
        choose([&["old_rows", "new_rows"][..], &["new_rows"], &["old_rows"]].map(of_tables)),
    )
}

/// Puts the old and then the new values of each column in an array, and their number in `size`.
fn gather(key: &[String], values: &[String]) -> String {
    let texts = |row: &str| texts(row, key, values);
    let columns = 0..key.len() + values.len();
    let each = |write: &dyn Fn(usize) -> String| columns.clone().map(write).collect::<String>();
    let of_rows = |rows: &[&str]| {
        let cells = |at: usize| Vec::from_iter(rows.iter().map(|row| texts(row)[at].clone()));
        let arrays = each(&|at| format!(" c{at} := ARRAY[{}];", cells(at).join(", ")));
        format!("size := {};{arrays}", rows.len())
    };
    let of_tables = |tables: &[&str]| {
        let cells = each(&|at| format!(", {} AS v{at}", texts("changed")[at]));
        let select = |table: &&str| {
            format!("(SELECT 1{cells} FROM {table} AS changed LIMIT {})", MOST_ROWS + 1)
        };
        format!(
            "SELECT count(*){} INTO size{} FROM ({}) AS changed;",
            each(&|at| format!(", array_agg(v{at})")),
            each(&|at| format!(", c{at}")),
            Vec::from_iter(tables.iter().map(select)).join(" UNION ALL "),
        )
    };
    by_event(of_rows, of_tables)
}
