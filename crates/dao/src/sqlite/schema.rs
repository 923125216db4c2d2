//! The triggers that a topic needs, and those that the schema has.
//!
//! One set logs keys, and is the same in both versions. Version 2 adds a set that logs indexed values.

use daytank_model::Result;
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;
use xxhash_rust::xxh3::xxh3_64;

use super::catalog::has_loose_collation;
use super::clashes::clashes;
use crate::catalog::{Catalog, TableFacts};
use crate::change_log::{CHANGES, LOG, Logged, Topic, VALUE_CHARS, marked, marker};
use crate::dialect::Dialect;
use crate::sql::Sql;

/// A trigger's name, and the rest of the statement that creates it.
pub(super) type Trigger = (String, String);

/// The part of the schema that bears on one table's log.
pub(super) struct Schema {
    /// Daytank's triggers on the table, each with its whole statement.
    triggers: Vec<(String, String)>,
    /// Triggers on the log's tables, which may hide rows. Daytank puts none there.
    pub(super) on_log: Vec<String>,
    /// Differs once any of this does, or the table, or one of its unique indexes.
    pub(super) fingerprint: u64,
}

impl Schema {
    pub(super) fn read(conn: &mut Conn, table: &TableFacts) -> Result<Self> {
        let sql = Sql::<Sqlite>::new(format!(
            "SELECT type, name, tbl_name IN ('{CHANGES}', '{LOG}'), sql FROM sqlite_master \
             WHERE sql IS NOT NULL AND (tbl_name COLLATE NOCASE IN ('{CHANGES}', '{LOG}') OR \
               (type = 'table' OR instr(sql, 'CREATE UNIQUE') = 1 OR instr(name, '__daytank_') = 1) \
               AND tbl_name COLLATE NOCASE = "
        ));
        let rows: Vec<(String, String, i64, String)> =
            sql.bind(&*table.name).text(") ORDER BY name").load(conn)?;
        let fingerprint = xxh3_64(format!("{rows:?}").as_bytes());
        let (on_log, own) =
            rows.into_iter().filter(|row| row.0 == "trigger").partition(|row| row.2 == 1);
        let pairs = |rows: Vec<(_, _, _, _)>| rows.into_iter().map(|(_, name, _, sql)| (name, sql));
        let on_log = pairs(on_log).map(|(name, _)| name).collect();
        Ok(Self { triggers: pairs(own).collect(), on_log, fingerprint })
    }

    /// The name that the topic's changes are logged under, if its triggers are all as they should be.
    pub(super) fn watch(
        &self,
        conn: &mut Conn,
        topic: &Topic,
        table: &TableFacts,
    ) -> Result<Option<String>> {
        if !self.on_log.is_empty() {
            return Ok(None);
        }
        let exists = |name: &String| {
            table.column::<Sqlite>(name).is_ok() || Sqlite::hidden_column(name).is_some()
        };
        if topic.key.iter().all(exists) && self.has_all(&key_triggers(conn, topic, table)?) {
            return Ok(Some(topic.watch()));
        }
        // Any key will do for a reader that only asks whether something changed.
        let logs = |watch: &&str| {
            ["INSERT", "UPDATE", "DELETE"].iter().all(|event| {
                let name = format!("{watch}_{}", event.to_lowercase());
                let start = format!(
                    "AFTER {event} ON {} BEGIN INSERT INTO {CHANGES} (watch",
                    table.identity
                );
                self.body(&name).is_some_and(|body| {
                    body.starts_with(&plain(&start))
                        && body.contains(&format!(") VALUES ('{watch}'"))
                })
            })
        };
        let mut watches = self.names().filter_map(|name| name.strip_suffix("_insert"));
        Ok(watches.find(logs).filter(|_| topic.key.is_empty()).map(str::to_owned))
    }

    /// What each set of triggers logs, if it is just as Daytank would make it now.
    pub(super) fn logged(&self, conn: &mut Conn, table: &TableFacts) -> Result<Vec<Logged>> {
        let mut found = Vec::new();
        for (name, watch) in
            self.names().filter_map(|name| Some((name, name.strip_suffix("_insert")?)))
        {
            let body = self.body(name).unwrap_or_default();
            let key = body.trim_end_matches("); END").split(", NEW.").skip(1).map(str::to_owned);
            let topic = Topic { table: table.identity.clone(), key: key.collect() };
            let mut values = self.values(&topic);
            let has = |names: &[String]| {
                names.iter().all(|name| {
                    table.column::<Sqlite>(name).is_ok() || Sqlite::hidden_column(name).is_some()
                })
            };
            if topic.watch() == watch
                && has(&topic.key)
                && self.has_all(&key_triggers(conn, &topic, table)?)
            {
                if !has(&values) || !self.has_all(&value_triggers(conn, &topic, table, &values)?) {
                    values.clear();
                }
                found.push(Logged { watch: watch.to_owned(), key: topic.key, values });
            }
        }
        Ok(found)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.triggers.iter().map(|(name, _)| &**name)
    }

    pub(super) fn has_all(&self, wanted: &[Trigger]) -> bool {
        wanted.iter().all(|(name, body)| self.body(name) == Some(plain(body)))
    }

    /// The columns whose values the topic's triggers were made to log.
    pub(super) fn values(&self, topic: &Topic) -> Vec<String> {
        let own = self.triggers.iter().filter(|(name, _)| name.starts_with(&topic.watch()));
        own.into_iter().find_map(|(_, sql)| marked("values", sql)).unwrap_or_default()
    }

    fn body(&self, name: &str) -> Option<String> {
        let (_, sql) = self.triggers.iter().find(|(found, _)| found == name)?;
        Some(plain(sql.split_once(name)?.1.trim_start()))
    }
}

/// SQLite changes the quotes of whatever is renamed, and renamed back.
fn plain(sql: &str) -> String {
    sql.replace(['"', '`'], "")
}

/// The triggers that log the topic's keys.
pub(super) fn key_triggers(
    conn: &mut Conn,
    topic: &Topic,
    table: &TableFacts,
) -> Result<Vec<Trigger>> {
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
        let mut moved = Vec::new();
        for (column, name) in topic.key.iter().zip(&key) {
            // A key that is only spelt anew has moved too.
            let is_text = table
                .column::<Sqlite>(column)
                .is_ok_and(|it| !it.type_name.to_uppercase().contains("INT"));
            let exactly = if is_text && has_loose_collation(conn, table, column)? {
                " COLLATE BINARY"
            } else {
                ""
            };
            moved.push(format!("OLD.{name} IS NOT NEW.{name}{exactly}"));
        }
        let when = moved.join(" OR ");
        bodies.push((
            "rekey".into(),
            format!("AFTER UPDATE ON {on} WHEN {when} BEGIN {} END", log("OLD.")),
        ));

        // REPLACE deletes the rows in its way without firing a delete trigger, so those are logged
        // beforehand. The hash in the name shows when a new unique index is not covered.
        let find =
            |clash: &String| format!("{insert} SELECT {} FROM {on} WHERE {clash}; ", values(""));
        let finds: String = clashes(conn, &topic.key, table)?.iter().map(find).collect();
        for event in ["INSERT", "UPDATE"].into_iter().filter(|_| !finds.is_empty()) {
            let name = format!("clash_{}_{:016x}", event.to_lowercase(), xxh3_64(finds.as_bytes()));
            bodies.push((name, format!("BEFORE {event} ON {on} BEGIN {finds}END")));
        }
    }
    Ok(bodies.into_iter().map(|(event, body)| (format!("{watch}_{event}"), body)).collect())
}

/// The triggers that log these columns' values before and after each write.
///
/// A trigger that names a column keeps it from being dropped. These look the row up instead, inside a
/// query that has a NULL under each name, for when the column is gone.
pub(super) fn value_triggers(
    conn: &mut Conn,
    topic: &Topic,
    table: &TableFacts,
    values: &[String],
) -> Result<Vec<Trigger>> {
    if values.is_empty() {
        return Ok(Vec::new());
    }
    let (watch, on) = (format!("{}_values", topic.watch()), &table.identity);
    let names: Vec<_> = values.iter().map(|name| Sqlite::quote(name)).collect();
    let each = |write: &dyn Fn(&String) -> String, between| {
        Vec::from_iter(names.iter().map(write)).join(between)
    };
    let logged = each(&|name| format!("hex(substr({name}, 1, {VALUE_CHARS}))"), " || ',' || ");
    let absent = each(&|name| format!("NULL AS {name}"), ", ");
    let log = |condition: &str| {
        format!(
            "INSERT INTO {CHANGES} (watch, k0) SELECT '{watch}', logged FROM (SELECT (SELECT {logged} FROM {on} \
             WHERE {condition}) AS logged FROM (SELECT {absent}) LIMIT 1) WHERE logged IS NOT NULL; "
        )
    };
    let identity = row_identity(conn, table)?;
    let is = |row: &str| {
        Vec::from_iter(identity.iter().map(|name| format!("{name} = {row}.{name}"))).join(" AND ")
    };
    // Under a key that is the primary one, a rule that takes it in adds no other row.
    let primary = table.columns.iter().filter(|column| column.primary).map(|column| &column.name);
    let mut displaced = Vec::new();
    if !topic.key.is_empty() && primary.eq(&topic.key) {
        let parts = topic.key.iter().map(|name| format!("{0} = NEW.{0}", Sqlite::quote(name)));
        displaced.push(Vec::from_iter(parts).join(" AND "));
    }
    displaced.extend(clashes(conn, if displaced.is_empty() { &[] } else { &topic.key }, table)?);
    let of_others = |clash: &String| log(&format!("{clash} AND NOT ({})", is("OLD")));
    let bodies = [
        ("new_on_insert", "AFTER INSERT".to_owned(), log(&is("NEW"))),
        ("new_on_update", "AFTER UPDATE".to_owned(), log(&is("NEW"))),
        ("old_on_update", format!("BEFORE UPDATE OF {}", names.join(", ")), log(&is("OLD"))),
        ("old_on_delete", "BEFORE DELETE".to_owned(), log(&is("OLD"))),
        (
            "clash_on_insert",
            "BEFORE INSERT".to_owned(),
            displaced.iter().map(|clash| log(clash)).collect(),
        ),
        ("clash_on_update", "BEFORE UPDATE".to_owned(), displaced.iter().map(of_others).collect()),
    ];
    let marker = marker("values", values);
    let trigger = |(name, event, steps): (&str, String, String)| {
        (format!("{watch}_{name}"), format!("{event} ON {on} BEGIN /* {marker} */ {steps}END"))
    };
    Ok(bodies.into_iter().filter(|(.., steps)| !steps.is_empty()).map(trigger).collect())
}

/// The quoted columns that find one row at once: its rowid, or else its primary key.
fn row_identity(conn: &mut Conn, table: &TableFacts) -> Result<Vec<String>> {
    let sql = Sql::<Sqlite>::new("SELECT NOT wr FROM pragma_table_list(").bind(&*table.name);
    let has_rowid = sql.text(") WHERE schema = 'main'").first(conn)? == Some((1_i64,));
    let free =
        ["rowid", "_rowid_", "oid"].into_iter().find(|name| table.column::<Sqlite>(name).is_err());
    let primary = table.columns.iter().filter(|column| column.primary);
    Ok(match free.filter(|_| has_rowid) {
        Some(rowid) => vec![rowid.to_owned()],
        None => primary.map(|column| Sqlite::quote(&column.name)).collect(),
    })
}
