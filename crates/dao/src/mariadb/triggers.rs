//! The log's tables, the triggers that write to it, and the form that keys have there.

use daytank_model::Result;
use diesel::MariadbConnection as Conn;
use diesel::mariadb::Mariadb;
use xxhash_rust::xxh3::xxh3_64;

use super::catalog::{base_type, kind_of};
use super::coverage::Inspector;
use super::position::{SLACK, TICK};
use super::state;
use crate::change_log::{CHANGES, DEFAULT_RETENTION_MS, LOG, Topic, TriggerSql};
use crate::dialect::Dialect;
use crate::table::facts::{ColumnFacts, TableFacts};
use crate::table::shape::Kind;

/// One trigger, but for the name that it logs under.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Trigger {
    pub(super) table: String,
    event: &'static str,
    /// Whether it is on a table that cascades into the watched one. It then logs a NULL key, which
    /// stands for every row.
    on_parent: bool,
    /// The key of the row before and after the write, where the trigger needs it.
    keys: [Option<String>; 2],
}

pub(super) fn trigger_sql(conn: &mut Conn, topic: &Topic) -> Result<TriggerSql> {
    let (coverage, watch) = (Inspector::default().coverage(conn, topic)?, topic.watch());
    let names: Vec<_> = coverage.needed.iter().map(|trigger| trigger.name(&watch)).collect();
    let outdated = coverage.installed(&watch).filter(|name| !names.iter().any(|kept| kept == name));
    let outdated: String = outdated.map(|name| drop_trigger(name) + "\n").collect();
    let mut up = create_log();
    for (trigger, name) in coverage.needed.iter().zip(&names) {
        up += &create_trigger(name, &trigger.table, trigger.event, &trigger.body(&watch));
    }
    let down: String = names.iter().map(|name| drop_trigger(name) + "\n").collect();
    Ok(TriggerSql { up: up + &outdated, down: down + &outdated })
}

/// Reads part `at` of a logged key back as a value of its column, or as NULL if it cannot be.
pub(super) fn decode(at: usize, column: &ColumnFacts) -> String {
    let bytes =
        format!("unhex(substring_index(substring_index(row_key, ',', {}), ',', -1))", at + 1);
    let target = match kind_of(column) {
        Kind::Binary => return bytes,
        Kind::Text => return format!("CONVERT({bytes} USING utf8mb4)"),
        // Cast straight from these bytes, an integer would be sent in 32 bits.
        Kind::BigInt => {
            let sign = if column.type_name.contains("unsigned") { "UNSIGNED" } else { "SIGNED" };
            return format!("CAST(CAST({bytes} AS DECIMAL(20)) AS {sign})");
        }
        Kind::Numeric => column.type_name.split(' ').next().unwrap_or_default(),
        Kind::Date => "DATE",
        Kind::Time => "TIME(6)",
        Kind::Timestamp => "DATETIME(6)",
        _ => return "NULL".to_owned(),
    };
    format!("CAST({bytes} AS {target})")
}

/// Keys are logged in hex, so that no collation has a say in whether two of them differ.
fn encode(row: &str, columns: &[&ColumnFacts]) -> String {
    let part = |column: &&ColumnFacts| {
        let value = format!("{row}.{}", Mariadb::quote(&column.name));
        match kind_of(column) {
            Kind::Binary | Kind::Other => format!("hex({value})"),
            // As text it would be in the writer's time zone.
            _ if base_type(column) == "timestamp" => format!(
                "hex(CAST(TIMESTAMP'1970-01-01 00:00:00' + INTERVAL unix_timestamp({value}) SECOND AS CHAR CHARACTER SET utf8mb4))"
            ),
            _ => format!("hex(CONVERT({value} USING utf8mb4))"),
        }
    };
    match columns {
        [] => "NULL".to_owned(),
        _ => format!("concat({})", columns.iter().map(part).collect::<Vec<_>>().join(", ',', ")),
    }
}

impl Trigger {
    /// The three triggers of a watched table.
    pub(super) fn on_rows(table: &TableFacts, key: &[String]) -> Result<Vec<Self>> {
        let [old, new] = keys(table, key)?;
        let on = |event, keys| Self { table: table.name.clone(), event, on_parent: false, keys };
        Ok(vec![
            on("INSERT", [None, new.clone()]),
            on("DELETE", [old.clone(), None]),
            on("UPDATE", [old, new]),
        ])
    }

    pub(super) fn on_parent_delete(parent: &TableFacts) -> Self {
        Self { table: parent.name.clone(), event: "DELETE", on_parent: true, keys: [None, None] }
    }

    pub(super) fn on_parent_update(parent: &TableFacts, columns: &[String]) -> Result<Self> {
        let keys = keys(parent, columns)?;
        Ok(Self { table: parent.name.clone(), event: "UPDATE", on_parent: true, keys })
    }

    /// Whether the trigger with this name does this one's work. With `any_key`, it may log any key.
    pub(super) fn is_served_by(&self, name: &str, watch: &str, any_key: bool) -> bool {
        if any_key && !self.on_parent {
            name.starts_with(&self.stem(watch))
        } else {
            name == self.name(watch)
        }
    }

    fn stem(&self, watch: &str) -> String {
        let place = if self.on_parent { "parent_" } else { "" };
        format!("{watch}_{place}{}_", self.event.to_lowercase())
    }

    /// It ends in a hash of what the trigger reads, so that an outdated one has another name.
    fn name(&self, watch: &str) -> String {
        let [old, new] = self.keys.each_ref().map(|key| key.as_deref().unwrap_or_default());
        let hash = xxh3_64(format!("{}\0{old}\0{new}", self.table).as_bytes());
        format!("{}{hash:016x}", self.stem(watch))
    }

    /// Neither a dropped log (error 1146) nor a renamed key column fails the write. The latter logs
    /// a NULL key. The server also gives that error for a log that is there, and such a write must
    /// not go unlogged: see [`create_trigger`].
    fn body(&self, watch: &str) -> String {
        let [old, new] = self.keys.each_ref().map(|key| key.as_deref().unwrap_or("NULL"));
        let steps = match self.on_parent {
            true => {
                format!("IF old_key = new_key THEN LEAVE body; END IF;\n{}", log(watch, "NULL"))
            }
            false if self.event == "UPDATE" => format!(
                "{}\nIF old_key <=> new_key THEN LEAVE body; END IF;\n{}",
                log(watch, "new_key"),
                log(watch, "old_key"),
            ),
            false => log(watch, "coalesce(old_key, new_key)"),
        };
        format!(
            "body: BEGIN\n\
             DECLARE old_key, new_key LONGBLOB;\n\
             DECLARE tick BIGINT;\n\
             DECLARE tries INT DEFAULT 0;\n\
             DECLARE EXIT HANDLER FOR 1146 IF EXISTS (SELECT 1 FROM information_schema.tables \
             WHERE table_schema = database() AND table_name = '{CHANGES}') THEN RESIGNAL; END IF;\n\
             BEGIN\n\
             DECLARE EXIT HANDLER FOR SQLEXCEPTION SET old_key = NULL, new_key = NULL;\n\
             SET old_key = {old}, new_key = {new};\n\
             END;\n\
             IF @daytank_writer IS NULL THEN SET @daytank_writer = {TICK}; END IF;\n\
             {steps}\n\
             END"
        )
    }
}

fn keys(table: &TableFacts, names: &[String]) -> Result<[Option<String>; 2]> {
    let columns: Vec<_> =
        names.iter().map(|name| table.column::<Mariadb>(name)).collect::<Result<_>>()?;
    Ok(["OLD", "NEW"].map(|row| Some(encode(row, &columns))))
}

/// Logs a key, and again if the row came too late for readers to count on: see [`super::position`].
/// An id can be taken (error 1062) only by a row from another run of the server. The pause keeps a
/// crowd of writers from making each other late for ever.
fn log(watch: &str, key: &str) -> String {
    format!(
        "REPEAT\n\
         IF tries > 3 THEN DO sleep(tries / 1000); END IF;\n\
         SET tries = tries + 1, tick = {TICK};\n\
         BEGIN\n\
         DECLARE EXIT HANDLER FOR 1062 SET tick = 0, tries = 0;\n\
         INSERT INTO {CHANGES} (id, writer, watch, row_key) VALUES (tick, @daytank_writer, '{watch}', {key});\n\
         END;\n\
         UNTIL {TICK} - tick <= {SLACK} END REPEAT;"
    )
}

/// A delete from the log that is not pruning is counted, and makes every reader start over. The
/// count starts at a new number, since a state that is made again has forgotten what was pruned.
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
         INSERT IGNORE INTO {LOG} (id, retention_ms, cuts) VALUES (1, {DEFAULT_RETENTION_MS}, {TICK});\n\
         CREATE TABLE IF NOT EXISTS {CHANGES} (id BIGINT PRIMARY KEY, writer BIGINT NOT NULL, \
         watch VARBINARY(32) NOT NULL, row_key LONGBLOB) ENGINE = InnoDB;\n\
         {};\n{}{}\n",
        state::lay_keystone(),
        create_trigger(&format!("{CHANGES}_deleted"), CHANGES, "DELETE", &note_cut),
        Mariadb::SYNTAX.create_versions,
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
         IF NOT EXISTS (SELECT 1 {of_table} AND trigger_name = '{name}') THEN\n\
         {}\n\
         SET place = (SELECT concat('PRECEDES `', replace(trigger_name, '`', '``'), '` ') {of_table} \
         AND action_timing = 'AFTER' AND event_manipulation = '{event}' ORDER BY action_order LIMIT 1);\n\
         EXECUTE IMMEDIATE concat({}, coalesce(place, ''), {});\n\
         END IF;\n\
         END;\n",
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
