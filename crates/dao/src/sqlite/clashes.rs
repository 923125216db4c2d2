//! Finds the rows that `REPLACE` is about to delete, which it does without firing a delete trigger.

use daytank_model::Result;
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;

use super::index_sql;
use crate::catalog::{ColumnFacts, TableFacts};
use crate::dialect::Dialect;
use crate::sql::Sql;

/// For each uniqueness rule under which `NEW` could displace a row with another cache key, the
/// condition that finds that row. With no key, that is every rule.
pub(super) fn clashes(conn: &mut Conn, key: &[String], table: &TableFacts) -> Result<Vec<String>> {
    let sql =
        Sql::<Sqlite>::new("SELECT list.name, list.origin, master.sql FROM pragma_index_list(");
    let indexes: Vec<(String, String, Option<String>)> = sql
        .bind(&*table.name)
        .text(") AS list LEFT JOIN sqlite_master AS master ON master.name = list.name")
        .text(" AND master.type = 'index' WHERE list.`unique`")
        .load(conn)?;
    let mut clashes = Vec::new();
    // An INTEGER PRIMARY KEY is the rowid, and has no index of its own.
    if !indexes.iter().any(|(_, origin, _)| origin == "pk")
        && let Some(rowid) = table.columns.iter().find(|column| column.primary)
        && key != [rowid.name.as_str()]
    {
        clashes.push(format!("{0} = NEW.{0}", Sqlite::quote(&rowid.name)));
    }
    for (index, _, definition) in indexes {
        let sql = Sql::<Sqlite>::new("SELECT name, coll FROM pragma_index_xinfo(").bind(index);
        let parts: Vec<(Option<String>, String)> =
            sql.text(") WHERE `key` ORDER BY seqno").load(conn)?;
        let exact = |name: &String| {
            parts
                .iter()
                .any(|part| part.0.as_ref() == Some(name) && part.1.eq_ignore_ascii_case("BINARY"))
        };
        if key.is_empty() || !key.iter().all(exact) {
            clashes.push(clash(table, &parts, definition.as_deref().unwrap_or_default()));
        }
    }
    clashes.sort();
    Ok(clashes)
}

/// What a column of the new row will hold, as a `BEFORE` trigger can know it.
fn new_value(table: &TableFacts, name: &str) -> String {
    let new = |name: &str| format!("NEW.{}", Sqlite::quote(name));
    match table.columns.iter().find(|column| column.name == name) {
        // SQLite computes it from only those columns that the trigger mentions.
        Some(column) if column.generated => {
            let mentions: Vec<_> = table.columns.iter().map(|other| new(&other.name)).collect();
            format!("CASE WHEN 1 THEN {} WHEN {} THEN NULL END", new(name), mentions.join(" OR "))
        }
        Some(ColumnFacts { replace_default: Some(default), .. }) => {
            format!("coalesce({}, {default})", new(name))
        }
        _ => new(name),
    }
}

fn clash(table: &TableFacts, parts: &[(Option<String>, String)], definition: &str) -> String {
    let (terms, condition) = index_sql::terms_and_condition(definition);
    let condition = condition.unwrap_or_else(|| "1".to_owned());
    // Only the columns that the index may name, since a trigger keeps the others from being dropped.
    let lowercase = definition.to_lowercase();
    let named =
        table.columns.iter().filter(|column| lowercase.contains(&column.name.to_lowercase()));
    let new_row: String =
        named.map(|column| format!(", NEW.{0} AS {0}", Sqlite::quote(&column.name))).collect();
    let same = |(at, (column, collation)): (usize, &(Option<String>, String))| {
        let collate = format!("COLLATE {}", Sqlite::quote(collation));
        match (column, terms.get(at)) {
            (Some(column), _) => {
                format!("{} = {} {collate}", Sqlite::quote(column), new_value(table, column))
            }
            (None, Some(term)) => format!(
                "({term}) = (SELECT {term} FROM (SELECT 1{new_row}) AS {} WHERE {condition}) {collate}",
                table.identity
            ),
            (None, None) => "1".to_owned(),
        }
    };
    let tests: Vec<_> = parts.iter().enumerate().map(same).collect();
    format!("({condition}) AND {}", tests.join(" AND "))
}
