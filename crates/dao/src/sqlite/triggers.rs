//! The SQL that installs and removes a table's triggers.

use daytank_model::Result;
use diesel::SqliteConnection as Conn;
use diesel::sqlite::Sqlite;

use super::log::NOW_MS;
use super::schema::{Schema, Trigger, key_triggers, value_triggers};
use crate::catalog::{Catalog, TableFacts};
use crate::change_log::{
    CHANGES, Condition, DEFAULT_RETENTION_MS, LOG, Plan, TriggerDialect, TriggerSql,
};
use crate::dialect::Dialect;
use crate::sql::Sql;
use crate::table::WriteDialect;

impl TriggerDialect for Sqlite {
    fn condition(conn: &mut Conn, plan: &Plan, table: &TableFacts) -> Result<Condition> {
        let (schema, watch) = (Schema::read(conn, table)?, plan.topic.watch());
        let has_log = Self::has_table(conn, CHANGES)? && Self::has_table(conn, LOG)?;
        if !has_log || schema.watch(conn, &plan.topic, table)?.is_none() {
            return Ok(Condition::Faulty);
        }
        let wanted = wanted(conn, plan, table, &schema)?;
        let own = schema.names().filter(|name| name.starts_with(&watch)).count();
        let is_current = schema.has_all(&wanted) && own == wanted.len();
        Ok(if is_current { Condition::Current } else { Condition::Outdated })
    }

    /// The script cannot look before it acts, so it makes each trigger anew.
    fn trigger_sql(conn: &mut Conn, plan: &Plan, table: &TableFacts) -> Result<TriggerSql> {
        let schema = Schema::read(conn, table)?;
        let wanted = wanted(conn, plan, table, &schema)?;
        // A table that was renamed has taken its triggers along.
        let sql = Sql::<Sqlite>::new(
            "SELECT name FROM sqlite_master WHERE type = 'trigger' AND instr(name, ",
        );
        let existing: Vec<(String,)> = sql.bind(plan.topic.watch()).text(") = 1").load(conn)?;
        let mut names: Vec<_> = existing.into_iter().map(|(name,)| name).collect();
        names.extend(wanted.iter().map(|(name, _)| name.clone()));
        names.sort();
        names.dedup();
        let down = drop_all("TRIGGER", &names);

        // The log has no constraint that a trigger, or a dump that is restored on top of it, could
        // break. Its ids never repeat, because pruning keeps the newest row. The nonce tells a row
        // from one with its id in a restored copy.
        let mut up = format!(
            "{}CREATE TABLE IF NOT EXISTS {CHANGES} (id INTEGER PRIMARY KEY ON CONFLICT IGNORE, \
             nonce INTEGER DEFAULT (random()), watch TEXT, k0, k1, k2, k3, k4, k5);\n\
             INSERT INTO {CHANGES} (watch) SELECT '' WHERE NOT EXISTS (SELECT 1 FROM {CHANGES});\n\
             CREATE TABLE IF NOT EXISTS {LOG} (id INTEGER PRIMARY KEY ON CONFLICT IGNORE, \
             retention_ms INTEGER NOT NULL, prune_below INTEGER NOT NULL, mark INTEGER NOT NULL, \
             marked_at_ms INTEGER NOT NULL);\n\
             INSERT OR IGNORE INTO {LOG} VALUES (1, {DEFAULT_RETENTION_MS}, 0, 0, {NOW_MS});\n\
             {}{down}",
            drop_all("TRIGGER", &schema.on_log),
            Self::CREATE_FLOORS,
        );
        for (name, body) in &wanted {
            up += &format!("CREATE TRIGGER {name} {body};\n");
        }
        Ok(TriggerSql { up, down })
    }

    fn uninstall_sql(conn: &mut Conn) -> Result<String> {
        let mut names = |kind: &str| {
            let sql = Sql::<Sqlite>::new(
                "SELECT name FROM sqlite_master WHERE instr(name, '__daytank_') = 1",
            );
            let found: Vec<(String,)> =
                sql.text(" AND type = ").bind(kind).text(" ORDER BY name").load(conn)?;
            Ok(Vec::from_iter(found.into_iter().map(|(name,)| name)))
        };
        let triggers = drop_all("TRIGGER", &names("trigger")?);
        names("table").map(|tables| triggers + &drop_all("TABLE", &tables))
    }
}

fn wanted(
    conn: &mut Conn,
    plan: &Plan,
    table: &TableFacts,
    schema: &Schema,
) -> Result<Vec<Trigger>> {
    let values = plan.values_with::<Sqlite>(&schema.values(&plan.topic), table);
    let mut triggers = key_triggers(conn, &plan.topic, table)?;
    triggers.extend(value_triggers(conn, &plan.topic, table, &values)?);
    Ok(triggers)
}

fn drop_all(kind: &str, names: &[String]) -> String {
    names.iter().map(|name| format!("DROP {kind} IF EXISTS {};\n", Sqlite::quote(name))).collect()
}
