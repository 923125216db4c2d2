//! The triggers that log a table's changes.

use daytank_model::Result;
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;
use xxhash_rust::xxh3::xxh3_64;

use super::log::NOW_MS;
use super::{catalog, index_sql};
use crate::change_log::{CHANGES, DEFAULT_RETENTION_MS, LOG, Topic, TriggerSql};
use crate::dialect::Dialect;
use crate::sql::Sql;
use crate::table::facts::{ColumnFacts, TableFacts};

const EVENTS: [&str; 3] = ["insert", "update", "delete"];

pub(super) fn trigger_sql(conn: &mut Conn, topic: &Topic) -> Result<TriggerSql> {
    let table = topic.watchable::<Sqlite>(conn)?;
    let triggers = triggers(conn, topic, &table)?;
    let sql = Sql::<Sqlite>::new("SELECT name FROM sqlite_master WHERE type = 'trigger' AND ");
    let existing: Vec<(String,)> =
        sql.text("instr(name, ").bind(topic.watch()).text(") = 1").load(conn)?;
    let mut names: Vec<_> = triggers.iter().map(|(name, _)| name).collect();
    names.extend(
        existing.iter().map(|(name,)| name).filter(|name| !triggers.iter().any(|t| t.0 == **name)),
    );
    let down: String = names
        .iter()
        .map(|name| format!("DROP TRIGGER IF EXISTS {};\n", Sqlite::quote(name)))
        .collect();

    // The log has no constraint that a trigger could break. Its ids never repeat, because pruning
    // keeps the newest row. The nonce tells a row from one with its id in a restored copy.
    let mut up = format!(
        "CREATE TABLE IF NOT EXISTS {CHANGES} (id INTEGER PRIMARY KEY, \
         nonce INTEGER DEFAULT (random()), watch TEXT, k0, k1, k2, k3, k4, k5);\n\
         INSERT INTO {CHANGES} (watch) SELECT '' WHERE NOT EXISTS (SELECT 1 FROM {CHANGES});\n\
         CREATE TABLE IF NOT EXISTS {LOG} (id INTEGER PRIMARY KEY, retention_ms INTEGER NOT NULL, \
         prune_below INTEGER NOT NULL, mark INTEGER NOT NULL, marked_at_ms INTEGER NOT NULL);\n\
         INSERT OR IGNORE INTO {LOG} VALUES (1, {DEFAULT_RETENTION_MS}, 0, 0, {NOW_MS});\n\
         {create_versions}\n",
        create_versions = Sqlite::SYNTAX.create_versions,
    );
    // Triggers that are right already are left alone, since any schema change makes caches reload.
    if installed(conn, topic)?.is_none_or(|watch| watch != topic.watch()) {
        up += &down;
    }
    for (name, body) in &triggers {
        up += &format!("CREATE TRIGGER IF NOT EXISTS {name} {body};\n");
    }
    Ok(TriggerSql { up, down })
}

/// The name that the topic's changes are logged under, if its triggers are all there.
pub(super) fn installed(conn: &mut Conn, topic: &Topic) -> Result<Option<String>> {
    let Some(table) = catalog::describe(conn, &topic.table)? else { return Ok(None) };
    let sql = Sql::<Sqlite>::new("SELECT name FROM sqlite_master WHERE type = 'trigger' AND ");
    let sql = sql.text("tbl_name = ").bind(&*table.name).text(" COLLATE NOCASE ORDER BY name");
    let present: Vec<String> = sql.load(conn)?.into_iter().map(|(name,)| name).collect();
    if !topic.key.is_empty() {
        let whole = triggers(conn, topic, &table)?.iter().all(|(name, _)| present.contains(name));
        return Ok(whole.then(|| topic.watch()));
    }
    let prefix = topic.trigger_prefix();
    let mut watches = present.iter().filter_map(|name| name.strip_suffix("_insert"));
    let whole = |watch: &&str| {
        watch.starts_with(&prefix)
            && EVENTS.iter().all(|on| present.contains(&format!("{watch}_{on}")))
    };
    Ok(watches.find(whole).map(str::to_owned))
}

/// The name and definition of each trigger that the topic needs.
fn triggers(conn: &mut Conn, topic: &Topic, table: &TableFacts) -> Result<Vec<(String, String)>> {
    let (watch, on) = (topic.watch(), &table.identity);
    let key: Vec<_> = topic.key.iter().map(|name| Sqlite::quote(name)).collect();
    let slots: String = (0..key.len()).map(|part| format!(", k{part}")).collect();
    let values = |row: &str| {
        format!("'{watch}'") + &key.iter().map(|name| format!(", {row}{name}")).collect::<String>()
    };
    let insert = format!("INSERT INTO {CHANGES} (watch{slots})");
    let log = |row: &str| format!("{insert} VALUES ({});", values(row));

    let mut bodies = vec![
        ("insert".to_owned(), format!("AFTER INSERT ON {on} BEGIN {} END", log("NEW."))),
        ("update".to_owned(), format!("AFTER UPDATE ON {on} BEGIN {} END", log("NEW."))),
        ("delete".to_owned(), format!("AFTER DELETE ON {on} BEGIN {} END", log("OLD."))),
    ];
    if !key.is_empty() {
        let moved: Vec<_> =
            key.iter().map(|name| format!("OLD.{name} IS NOT NEW.{name}")).collect();
        let when = moved.join(" OR ");
        bodies.push((
            "rekey".into(),
            format!("AFTER UPDATE ON {on} WHEN {when} BEGIN {} END", log("OLD.")),
        ));

        // REPLACE deletes the rows in its way without firing a delete trigger, so those are logged
        // beforehand. The hash in the name shows when a new unique index is not covered.
        let find =
            |clash: &String| format!("{insert} SELECT {} FROM {on} WHERE {clash}; ", values(""));
        let finds: String = clashes(conn, topic, table)?.iter().map(find).collect();
        for event in ["INSERT", "UPDATE"].into_iter().filter(|_| !finds.is_empty()) {
            let name = format!("clash_{}_{:016x}", event.to_lowercase(), xxh3_64(finds.as_bytes()));
            bodies.push((name, format!("BEFORE {event} ON {on} BEGIN {finds}END")));
        }
    }
    Ok(bodies.into_iter().map(|(event, body)| (format!("{watch}_{event}"), body)).collect())
}

/// For each uniqueness rule under which `NEW` could displace a row with another cache key, the
/// condition that finds that row.
fn clashes(conn: &mut Conn, topic: &Topic, table: &TableFacts) -> Result<Vec<String>> {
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
        && topic.key != [rowid.name.as_str()]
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
        if !topic.key.iter().all(exact) {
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
        Some(ColumnFacts { stand_in: Some(default), .. }) => {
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
