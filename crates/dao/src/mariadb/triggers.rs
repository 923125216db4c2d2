//! The SQL that installs and removes the log's tables and a table's triggers.

use daytank_model::Result;
use diesel::MariadbConnection as Conn;
use diesel::mariadb::Mariadb;

use super::coverage::{Inspector, LogTables};
use super::position::TICK;
use super::state;
use crate::catalog::TableFacts;
use crate::change_log::{
    CHANGES, Condition, DEFAULT_RETENTION_MS, LOG, Plan, TriggerDialect, TriggerSql,
};
use crate::dialect::Dialect;
use crate::table::WriteDialect;

impl TriggerDialect for Mariadb {
    fn condition(conn: &mut Conn, plan: &Plan, table: &TableFacts) -> Result<Condition> {
        let (coverage, watch) =
            (Inspector::default().coverage(conn, &plan.topic)?, plan.topic.watch());
        let log = LogTables::read(conn)?;
        if !log.is_whole(conn)? || coverage.watch(&plan.topic).is_none() {
            return Ok(Condition::Faulty);
        }
        let logged = coverage.values(&watch);
        let is_current = coverage.is_exactly(&watch, &plan.values_with::<Self>(&logged, table));
        Ok(if is_current && log.notes_deletes() { Condition::Current } else { Condition::Outdated })
    }

    fn trigger_sql(conn: &mut Conn, plan: &Plan, table: &TableFacts) -> Result<TriggerSql> {
        let (coverage, watch) =
            (Inspector::default().coverage(conn, &plan.topic)?, plan.topic.watch());
        let values = plan.values_with::<Self>(&coverage.values(&watch), table);
        let names: Vec<_> = coverage.needed.iter().map(|trigger| trigger.name(&watch)).collect();
        let outdated =
            coverage.installed(&watch).filter(|name| !names.iter().any(|kept| kept == name));
        let outdated: String = outdated.map(|name| drop_trigger(name) + "\n").collect();
        let mut up: String =
            LogTables::read(conn)?.strangers().map(|name| drop_trigger(name) + "\n").collect();
        up += &create_log();
        for (trigger, name) in coverage.needed.iter().zip(&names) {
            up += &create_trigger(
                name,
                &trigger.table,
                trigger.event,
                &trigger.body(&watch, &values),
            );
        }
        let down: String = names.iter().map(|name| drop_trigger(name) + "\n").collect();
        Ok(TriggerSql { up: up + &outdated, down: down + &outdated })
    }

    fn uninstall_sql(_conn: &mut Conn) -> Result<String> {
        let drop = |kind: &str| {
            format!(
                "FOR found_one IN (SELECT {kind}_name AS name FROM information_schema.{kind}s \
                 WHERE {kind}_schema = database() AND left({kind}_name, 10) = '__daytank_') DO\n\
                 EXECUTE IMMEDIATE concat('{BRIEFLY} DROP {kind} IF EXISTS `', replace(found_one.name, '`', '``'), '`');\n\
                 END FOR;\n"
            )
        };
        Ok(format!("BEGIN NOT ATOMIC\n{}{}END;\n", drop("trigger"), drop("table")))
    }
}

/// A delete from the log that is not pruning is counted, and makes every reader start over. The
/// count starts at a new number, since a state that is made again has forgotten what was pruned.
/// No row has a fixed id, so a dump of the data can be restored on top of these.
fn create_log() -> String {
    let note_cut = format!(
        "BEGIN DECLARE EXIT HANDLER FOR 1146 BEGIN END; \
         UPDATE {LOG} SET cuts = cuts + 1 WHERE OLD.id > pruned; END"
    );
    format!(
        "CREATE TABLE IF NOT EXISTS {LOG} (id INT PRIMARY KEY, retention_ms BIGINT NOT NULL, \
         cuts BIGINT NOT NULL DEFAULT 0, run BIGINT NOT NULL DEFAULT 0, checkpoint LONGBLOB, \
         pruned BIGINT NOT NULL DEFAULT 0, mark BIGINT NOT NULL DEFAULT 0, \
         marked_at_ms BIGINT NOT NULL DEFAULT 0) ENGINE = InnoDB;\n\
         INSERT INTO {LOG} (id, retention_ms, cuts) SELECT 2 + crc32(uuid()) DIV 4, {DEFAULT_RETENTION_MS}, \
         {TICK} FROM DUAL WHERE NOT EXISTS (SELECT 1 FROM {LOG});\n\
         CREATE TABLE IF NOT EXISTS {CHANGES} (id BIGINT PRIMARY KEY, writer BIGINT NOT NULL, \
         watch VARBINARY(32) NOT NULL, row_key LONGBLOB) ENGINE = InnoDB;\n\
         BEGIN NOT ATOMIC\n\
         IF EXISTS (SELECT 1 FROM information_schema.tables WHERE table_schema = database() \
         AND table_name = '{CHANGES}' AND engine <> 'InnoDB') THEN\n\
         EXECUTE IMMEDIATE 'ALTER TABLE {CHANGES} ENGINE = InnoDB';\n\
         END IF;\n\
         IF NOT EXISTS (SELECT 1 FROM {CHANGES} WHERE id <= 0) THEN {}; END IF;\n\
         END;\n\
         INSERT INTO {CHANGES} (id, writer, watch) VALUES ({TICK}, {TICK}, '');\n{}{}",
        state::lay_keystone(),
        create_trigger(&format!("{CHANGES}_deleted"), CHANGES, "DELETE", &note_cut),
        Mariadb::CREATE_FLOORS,
    )
}

/// What is there already is left alone, since even `IF NOT EXISTS` would lock out writers. A trigger
/// of this name on another table went there with a `RENAME TABLE`.
///
/// The new trigger goes before any others of its event. The server looks only at the first to tell
/// whether a prepared statement is outdated, and one that is not prepared again cannot open the log.
fn create_trigger(name: &str, table: &str, event: &str, body: &str) -> String {
    let quoted = Mariadb::quote(table);
    let of_table = format!(
        "FROM information_schema.triggers WHERE event_object_schema = database() \
         AND event_object_table = {}",
        literal(table)
    );
    format!(
        "BEGIN NOT ATOMIC\n\
         DECLARE place TEXT CHARACTER SET utf8mb4;\n\
         IF NOT EXISTS (SELECT 1 {of_table} AND trigger_name = '{name}' \
         AND CAST(action_statement AS BINARY) = CAST({} AS BINARY)) THEN\n\
         {}\n\
         SET place = (SELECT concat('PRECEDES `', replace(trigger_name, '`', '``'), '` ') {of_table} \
         AND action_timing = 'AFTER' AND event_manipulation = '{event}' ORDER BY action_order LIMIT 1);\n\
         EXECUTE IMMEDIATE concat({}, coalesce(place, ''), {});\n\
         END IF;\n\
         END;\n",
        literal(body),
        drop_trigger(name),
        literal(&format!(
            "{BRIEFLY} CREATE TRIGGER {name} AFTER {event} ON {quoted} FOR EACH ROW "
        )),
        literal(body),
    )
}

/// DDL that waits for a table holds up everyone behind it.
const BRIEFLY: &str = "SET STATEMENT lock_wait_timeout = 5 FOR";

fn drop_trigger(name: &str) -> String {
    let statement = format!("{BRIEFLY} DROP TRIGGER IF EXISTS {}", Mariadb::quote(name));
    format!("EXECUTE IMMEDIATE {};", literal(&statement))
}

/// What a backslash means depends on `sql_mode`, so text that has one is written in hex.
fn literal(text: &str) -> String {
    if text.contains('\\') {
        format!(
            "_utf8mb4 X'{}'",
            text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>()
        )
    } else {
        format!("'{}'", text.replace('\'', "''"))
    }
}
