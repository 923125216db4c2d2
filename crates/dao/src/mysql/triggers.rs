//! The SQL that installs and removes the log's tables and a table's triggers.

use daytank_model::Result;

use super::coverage::{Inspector, LogTables};
use super::flavor::is_mariadb;
use super::position::TICK;
use super::scripts::Script;
use super::state::lay_keystone;
use super::{Conn, Family};
use crate::catalog::TableFacts;
use crate::change_log::{
    CHANGES, Condition, DEFAULT_RETENTION_MS, LOG, Plan, TriggerDialect, TriggerSql,
};
use crate::table::WriteDialect;

impl<DB: Family> TriggerDialect for DB {
    fn condition(conn: &mut Conn<DB>, plan: &Plan, table: &TableFacts) -> Result<Condition> {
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

    fn trigger_sql(conn: &mut Conn<DB>, plan: &Plan, table: &TableFacts) -> Result<TriggerSql> {
        scripts(conn, plan, table, false)
    }

    fn repair_sql(conn: &mut Conn<DB>, plan: &Plan, table: &TableFacts) -> Result<String> {
        Ok(scripts(conn, plan, table, true)?.up)
    }

    fn uninstall_sql(conn: &mut Conn<DB>) -> Result<String> {
        let mut script = Script::new(is_mariadb(conn)?);
        script.drop_everything(conn)?;
        Ok(script.finish())
    }
}

/// A script that `is_for_now` runs at once, on this database, so it can leave out what is right.
fn scripts<DB: Family>(
    conn: &mut Conn<DB>,
    plan: &Plan,
    table: &TableFacts,
    is_for_now: bool,
) -> Result<TriggerSql> {
    let (coverage, watch) = (Inspector::default().coverage(conn, &plan.topic)?, plan.topic.watch());
    let (log, is_mariadb) = (LogTables::read(conn)?, is_mariadb(conn)?);
    let values = plan.values_with::<DB>(&coverage.values(&watch), table);
    let (mut up, mut down) = (Script::new(is_mariadb), Script::new(is_mariadb));

    log.strangers().for_each(|name| up.drop_trigger(name));
    create_log::<DB>(&mut up);
    // A delete from the log that is not pruning is counted, and makes every reader start over.
    if !(is_for_now && log.notes_deletes()) {
        let note_cut = format!(
            "BEGIN DECLARE EXIT HANDLER FOR 1146 BEGIN END; \
             UPDATE {LOG} SET cuts = cuts + 1 WHERE OLD.id > pruned; END"
        );
        up.create_trigger(&format!("{CHANGES}_deleted"), CHANGES, "DELETE", &note_cut);
    }
    let names: Vec<_> = coverage.needed.iter().map(|trigger| trigger.name(&watch)).collect();
    for (trigger, name) in coverage.needed.iter().zip(&names) {
        if !(is_for_now && coverage.has(trigger, &watch, &values)) {
            up.create_trigger(name, &trigger.table, trigger.event, &trigger.body(&watch, &values));
        }
        down.drop_trigger(name);
    }
    for outdated in coverage.installed(&watch).filter(|it| !names.iter().any(|kept| kept == it)) {
        up.drop_trigger(outdated);
        down.drop_trigger(outdated);
    }
    Ok(TriggerSql { up: up.finish(), down: down.finish() })
}

/// The count of cuts starts at a new number, since a state that is made again has forgotten what was
/// pruned. No row has a fixed id, so a dump of the data can be restored on top of these.
fn create_log<DB: Family>(script: &mut Script) {
    script.push(&format!(
        "CREATE TABLE IF NOT EXISTS {LOG} (id INT PRIMARY KEY, retention_ms BIGINT NOT NULL, \
         cuts BIGINT NOT NULL DEFAULT 0, run BIGINT NOT NULL DEFAULT 0, checkpoint LONGBLOB, \
         pruned BIGINT NOT NULL DEFAULT 0, mark BIGINT NOT NULL DEFAULT 0, \
         marked_at_ms BIGINT NOT NULL DEFAULT 0) ENGINE = InnoDB;\n\
         INSERT INTO {LOG} (id, retention_ms, cuts) SELECT 2 + crc32(uuid()) DIV 4, {DEFAULT_RETENTION_MS}, \
         {TICK} FROM DUAL WHERE NOT EXISTS (SELECT 1 FROM {LOG});\n\
         CREATE TABLE IF NOT EXISTS {CHANGES} (id BIGINT PRIMARY KEY, writer BIGINT NOT NULL, \
         watch VARBINARY(32) NOT NULL, row_key LONGBLOB) ENGINE = InnoDB;\n"
    ));
    script.run_if(
        &format!(
            "EXISTS (SELECT 1 FROM information_schema.tables WHERE table_schema = database() \
             AND table_name = '{CHANGES}' AND engine <> 'InnoDB')"
        ),
        &format!("ALTER TABLE {CHANGES} ENGINE = InnoDB"),
    );
    script.run_if(&format!("NOT EXISTS (SELECT 1 FROM {CHANGES} WHERE id <= 0)"), &lay_keystone());
    script
        .push(&format!("INSERT INTO {CHANGES} (id, writer, watch) VALUES ({TICK}, {TICK}, '');\n"));
    script.push(DB::CREATE_FLOORS);
}
