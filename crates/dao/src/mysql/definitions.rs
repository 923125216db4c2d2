//! The triggers that write to the log, and the form that keys and values have there.

use daytank_model::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::Family;
use super::catalog::{base_type, kind_of};
use super::names::quote;
use super::position::{SLACK, TICK};
use crate::catalog::{ColumnFacts, TableFacts};
use crate::change_log::{CHANGES, VALUE_CHARS, marked, marker};
use crate::dialect::Kind;

/// Stands between a logged key and the indexed values, which a reader of version 1 passes over.
pub(super) const BEFORE_VALUES: &str = ",=";

/// One trigger, but for the name that it logs under.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Trigger {
    pub(super) table: String,
    pub(super) event: &'static str,
    /// Whether it is on a table that cascades into the watched one. It then logs a NULL key, which
    /// stands for every row.
    on_parent: bool,
    /// The key of the row before and after the write, where the trigger needs it.
    keys: [Option<String>; 2],
    is_for_mariadb: bool,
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

/// The columns that the body of an insert trigger reads its key from.
pub(super) fn logged_key(body: &str) -> Option<Vec<String>> {
    let key = body.split_once("SET old_key = NULL, new_key = concat(")?.1.split_once(';')?.0;
    key.split("NEW.`").skip(1).map(|rest| Some(rest.split_once("`")?.0.to_owned())).collect()
}

/// Whether two bodies are one. MySQL's catalog does not double a backtick within a name.
pub(super) fn is_same(stored: &str, wanted: &str) -> bool {
    let [stored, wanted] = [stored, wanted].map(|body| body.replace('`', ""));
    stored.split_whitespace().eq(wanted.split_whitespace())
}

/// Keys are logged in hex, so that no collation has a say in whether two of them differ.
fn encode(row: &str, columns: &[&ColumnFacts]) -> String {
    let part = |column: &&ColumnFacts| {
        let value = format!("{row}.{}", quote(&column.name));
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
    pub(super) fn on_rows<DB: Family>(table: &TableFacts, key: &[String]) -> Result<Vec<Self>> {
        let [old, new] = keys::<DB>(table, key)?;
        let on = |event, keys| Self::new(table, event, false, keys);
        Ok(vec![
            on("INSERT", [None, new.clone()]),
            on("DELETE", [old.clone(), None]),
            on("UPDATE", [old, new]),
        ])
    }

    pub(super) fn on_parent_delete(parent: &TableFacts) -> Self {
        Self::new(parent, "DELETE", true, [None, None])
    }

    pub(super) fn on_parent_update<DB: Family>(
        parent: &TableFacts,
        columns: &[String],
    ) -> Result<Self> {
        Ok(Self::new(parent, "UPDATE", true, keys::<DB>(parent, columns)?))
    }

    fn new(
        on: &TableFacts,
        event: &'static str,
        on_parent: bool,
        keys: [Option<String>; 2],
    ) -> Self {
        // Of the two servers, MariaDB is the one with `RETURNING`.
        Self { table: on.name.clone(), event, on_parent, keys, is_for_mariadb: on.has_returning }
    }

    /// Whether a trigger with this name and body does this one's work. With `any_key`, it may log any key.
    pub(super) fn is_served_by(
        &self,
        (name, body): (&str, &str),
        watch: &str,
        any_key: bool,
    ) -> bool {
        if any_key && !self.on_parent {
            return name.starts_with(&self.stem(watch))
                && body.contains(&format!("_writer, '{watch}',"));
        }
        let values = marked("values", body).unwrap_or_default();
        name == self.name(watch) && is_same(body, &self.body(watch, &values))
    }

    fn stem(&self, watch: &str) -> String {
        let place = if self.on_parent { "parent_" } else { "" };
        format!("{watch}_{place}{}_", self.event.to_lowercase())
    }

    /// It ends in a hash of what the trigger reads, so that an outdated one has another name.
    pub(super) fn name(&self, watch: &str) -> String {
        let [old, new] = self.keys.each_ref().map(|key| key.as_deref().unwrap_or_default());
        let hash = xxh3_64(format!("{}\0{old}\0{new}", self.table).as_bytes());
        format!("{}{hash:016x}", self.stem(watch))
    }

    /// Neither a dropped log (error 1146) nor a renamed key column fails the write. The latter logs
    /// a NULL key. MariaDB also gives that error for a log that is there, and such a write must
    /// not go unlogged: see [`super::scripts`]. Without one of the `values`, only the key is logged.
    pub(super) fn body(&self, watch: &str, values: &[String]) -> String {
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
        let values = self.append_values(values);
        // Without the label, MySQL stores the script's semicolon too, and its dumps do not restore.
        let label = if self.is_for_mariadb { "" } else { " body" };
        let without_log = match self.is_for_mariadb {
            true => format!(
                "IF EXISTS (SELECT 1 FROM information_schema.tables WHERE table_schema = database() \
                 AND table_name = '{CHANGES}') THEN RESIGNAL; END IF"
            ),
            false => "BEGIN END".to_owned(),
        };
        format!(
            "body: BEGIN\n\
             DECLARE old_key, new_key LONGBLOB;\n\
             DECLARE tick BIGINT;\n\
             DECLARE tries INT DEFAULT 0;\n\
             DECLARE EXIT HANDLER FOR 1146 {without_log};\n\
             BEGIN\n\
             DECLARE EXIT HANDLER FOR SQLEXCEPTION SET old_key = NULL, new_key = NULL;\n\
             SET old_key = {old}, new_key = {new};\n\
             END;\n\
             {values}IF @daytank_writer IS NULL THEN SET @daytank_writer = {TICK}; END IF;\n\
             {steps}\n\
             END{label}"
        )
    }

    fn append_values(&self, values: &[String]) -> String {
        if values.is_empty() || self.on_parent {
            return String::new();
        }
        let append = |(variable, row): (&str, &str)| {
            let start = |name: &String| {
                let text = format!("CONVERT({row}.{} USING utf8mb4)", quote(name));
                format!(", ',', coalesce(hex(left({text}, {VALUE_CHARS})), '')")
            };
            let starts: String = values.iter().map(start).collect();
            format!(
                "SET indexed = concat('{BEFORE_VALUES}'{starts}), \
                 {variable} = concat(coalesce({variable}, ''), indexed);\n"
            )
        };
        let rows = [("old_key", "OLD"), ("new_key", "NEW")].into_iter().zip(&self.keys);
        let appended: Vec<_> =
            rows.filter(|(_, key)| key.is_some()).map(|(row, _)| append(row)).collect();
        // A NULL stands for every row, unless there is no key to log.
        let has_key = self.keys.iter().flatten().any(|key| key != "NULL");
        format!(
            "IF {} THEN BEGIN\n\
             DECLARE note TEXT DEFAULT '{}';\n\
             DECLARE indexed LONGBLOB;\n\
             DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN END;\n\
             {}END; END IF;\n",
            if has_key { "coalesce(old_key, new_key) IS NOT NULL" } else { "TRUE" },
            marker("values", values),
            appended.concat(),
        )
    }
}

fn keys<DB: Family>(table: &TableFacts, names: &[String]) -> Result<[Option<String>; 2]> {
    let columns: Vec<_> =
        names.iter().map(|name| table.column::<DB>(name)).collect::<Result<_>>()?;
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
