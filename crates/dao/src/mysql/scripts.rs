//! Scripts that change triggers, and can be run again.
//!
//! MariaDB runs compound statements anywhere, so its scripts look before they act. MySQL runs them
//! only in stored programs, and cannot prepare a statement on triggers, so its scripts drop and create.

use daytank_model::Result;

use super::names::{literal, quote};
use super::{Conn, Family};
use crate::change_log::LOG;
use crate::sql::Sql;

/// DDL that waits for a table holds up everyone behind it.
const BRIEF_WAIT: &str = "lock_wait_timeout = 5";

pub(super) struct Script {
    text: String,
    is_for_mariadb: bool,
    /// Whether it has shown that its user may create triggers.
    is_proven: bool,
}

impl Script {
    pub(super) fn new(is_for_mariadb: bool) -> Self {
        Self { text: String::new(), is_for_mariadb, is_proven: false }
    }

    pub(super) fn push(&mut self, statements: &str) {
        self.text += statements;
    }

    pub(super) fn run_if(&mut self, condition: &str, statement: &str) {
        self.text += &format!(
            "SET @daytank_step = IF({condition}, {}, 'DO 0');\n\
             PREPARE daytank_step FROM @daytank_step;\n\
             EXECUTE daytank_step;\n\
             DEALLOCATE PREPARE daytank_step;\n",
            literal(statement)
        );
    }

    /// Dropping comes first, since a trigger of this name may have gone to another table with a
    /// `RENAME TABLE`. The log's tables must be there.
    pub(super) fn create_trigger(&mut self, name: &str, table: &str, event: &str, body: &str) {
        let head = format!("CREATE TRIGGER {name} AFTER {event} ON {} FOR EACH ROW ", quote(table));
        if self.is_for_mariadb {
            return self.create_on_mariadb(name, (table, event), &head, body);
        }
        // Creating takes a privilege that dropping does not, and must fail before anything is lost.
        if !std::mem::replace(&mut self.is_proven, true) {
            let trial = format!("{LOG}_trial");
            self.drop_trigger(&trial);
            self.text +=
                &format!("CREATE TRIGGER {trial} AFTER DELETE ON {LOG} FOR EACH ROW DO 0;\n");
            self.drop_trigger(&trial);
        }
        self.drop_trigger(name);
        self.text += &format!("{head}{body};\n");
    }

    pub(super) fn drop_trigger(&mut self, name: &str) {
        let drop = format!("DROP TRIGGER IF EXISTS {}", quote(name));
        self.text += &match self.is_for_mariadb {
            true => format!("EXECUTE IMMEDIATE {};\n", literal(&briefly(&drop))),
            false => format!("{drop};\n"),
        };
    }

    /// Drops every trigger and table of Daytank's: on MySQL, those that are there now.
    pub(super) fn drop_everything<DB: Family>(&mut self, conn: &mut Conn<DB>) -> Result<()> {
        for kind in ["trigger", "table"] {
            let select = format!(
                "SELECT {kind}_name AS name FROM information_schema.{kind}s \
                 WHERE {kind}_schema = database() AND left({kind}_name, 10) = '__daytank_'"
            );
            let drop = format!("DROP {kind} IF EXISTS");
            if self.is_for_mariadb {
                self.text += &format!(
                    "BEGIN NOT ATOMIC\nFOR found_one IN ({select}) DO\n\
                     EXECUTE IMMEDIATE concat('{} `', replace(found_one.name, '`', '``'), '`');\n\
                     END FOR;\nEND;\n",
                    briefly(&drop)
                );
                continue;
            }
            for (name,) in Sql::<DB>::new(select + " ORDER BY 1").load::<(String,)>(conn)? {
                self.text += &format!("{drop} {};\n", quote(&name));
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> String {
        if self.is_for_mariadb {
            return self.text;
        }
        format!(
            "SET @daytank_wait = @@lock_wait_timeout, {BRIEF_WAIT};\n{}\
             SET lock_wait_timeout = @daytank_wait;\n",
            self.text
        )
    }

    /// What is there already is left alone, since even `IF NOT EXISTS` would lock out writers.
    ///
    /// The new trigger goes before any others of its event. The server looks only at the first to tell
    /// whether a prepared statement is outdated, and one that is not prepared again cannot open the log.
    fn create_on_mariadb(
        &mut self,
        name: &str,
        (table, event): (&str, &str),
        head: &str,
        body: &str,
    ) {
        let of_table = format!(
            "FROM information_schema.triggers WHERE event_object_schema = database() \
             AND event_object_table = {}",
            literal(table)
        );
        let (head, body) = (literal(&briefly(head)), literal(body));
        self.text += &format!(
            "BEGIN NOT ATOMIC\n\
             DECLARE place TEXT CHARACTER SET utf8mb4;\n\
             IF NOT EXISTS (SELECT 1 {of_table} AND trigger_name = '{name}' \
             AND CAST(action_statement AS BINARY) = CAST({body} AS BINARY)) THEN\n"
        );
        self.drop_trigger(name);
        self.text += &format!(
            "SET place = (SELECT concat('PRECEDES `', replace(trigger_name, '`', '``'), '` ') {of_table} \
             AND action_timing = 'AFTER' AND event_manipulation = '{event}' ORDER BY action_order LIMIT 1);\n\
             EXECUTE IMMEDIATE concat({head}, coalesce(place, ''), {body});\n\
             END IF;\n\
             END;\n"
        );
    }
}

fn briefly(statement: &str) -> String {
    format!("SET STATEMENT {BRIEF_WAIT} FOR {statement}")
}
