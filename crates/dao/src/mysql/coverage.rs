//! Which triggers a table needs, whether it has them, and what else could change its rows unseen.
//!
//! A foreign key's cascade fires no trigger, so the tables that one can start from get triggers too.
//! `TRUNCATE` and partition changes fire none either, but give the table new ids in InnoDB.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::rc::Rc;

use daytank_model::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::catalog::{self, Table};
use super::definitions::{Trigger, is_same, logged_key};
use super::names::Name;
use super::table_ids::TableIds;
use super::{Conn, Family};
use crate::catalog::Catalog;
use crate::change_log::{CHANGES, LOG, TRIGGER_PREFIX, Topic, marked};
use crate::errors::schema_error;
use crate::sql::{Sql, Words};

/// Reads each table's part of the catalog once.
#[derive(Default)]
pub(super) struct Inspector(HashMap<String, Rc<Inspected>>);

/// The triggers that one topic needs.
pub(super) struct Coverage {
    /// The topic's table, and then each that a cascade into it can start from.
    tables: Vec<Rc<Inspected>>,
    pub(super) needed: Vec<Trigger>,
    /// Why its rows can change in a way that no trigger would log.
    pub(super) blind_spot: Option<String>,
}

/// The log's tables, as far as they could hide its rows.
pub(super) struct LogTables {
    /// What InnoDB calls the table of changes, if that is one of its tables.
    file: Option<String>,
    triggers: Vec<Installed>,
}

/// A trigger's name, when it was made, and its body.
type Installed = (String, Option<String>, String);

struct Inspected {
    table: Table,
    /// Daytank's triggers.
    triggers: Vec<Installed>,
    cascades: Vec<Cascade>,
}

#[derive(Debug)]
struct Cascade {
    parent: String,
    on_delete: bool,
    /// The parent's columns whose update cascades.
    on_update: Option<Vec<String>>,
}

impl Inspector {
    pub(super) fn coverage<DB: Family>(
        &mut self,
        conn: &mut Conn<DB>,
        topic: &Topic,
    ) -> Result<Coverage> {
        let own = self.inspect(conn, &topic.table)?.ok_or_else(|| topic.missing_table())?;
        let (name, mut needed) = (&topic.table, Vec::new());
        let mut blind_spot = own.table.facts.unwatchable.clone();
        if blind_spot.is_none() {
            needed = Trigger::on_rows::<DB>(&own.table.facts, &topic.key)?;
            let mut moving = own
                .table
                .expressions
                .iter()
                .map(|text| catalog::moving_part(&Words::of_text(text)));
            blind_spot =
                moving.find_map(|word| Some(format!("a virtual column of {name} uses {}", word?)));
        }
        let (mut tables, mut next) = (vec![own], 0);
        while let Some(child) = tables.get(next).cloned() {
            for cascade in &child.cascades {
                let parent = self.inspect(conn, &cascade.parent)?;
                let Some(parent) = parent.filter(|it| it.table.facts.unwatchable.is_none()) else {
                    blind_spot = Some(format!(
                        "{} cascades into {name}, and is in another database or hidden from this user",
                        cascade.parent
                    ));
                    continue;
                };
                let facts = &parent.table.facts;
                needed.extend(cascade.on_delete.then(|| Trigger::on_parent_delete(facts)));
                if let Some(columns) = &cascade.on_update {
                    needed.push(Trigger::on_parent_update::<DB>(facts, columns).map_err(|_| {
                        schema_error(format!(
                            "updates of {} cascade into {name}, so watching that takes the SELECT \
                             privilege on the columns {columns:?}",
                            facts.identity
                        ))
                    })?);
                }
                if !tables.iter().any(|table| Rc::ptr_eq(table, &parent)) {
                    tables.push(parent);
                }
            }
            next += 1;
        }
        needed.sort();
        needed.dedup();
        Ok(Coverage { tables, needed, blind_spot })
    }

    fn inspect<DB: Family>(
        &mut self,
        conn: &mut Conn<DB>,
        identity: &str,
    ) -> Result<Option<Rc<Inspected>>> {
        if let Some(known) = self.0.get(identity) {
            return Ok(Some(known.clone()));
        }
        let Some(table) = catalog::describe(conn, identity)? else { return Ok(None) };
        let mut inspected = Inspected { table, triggers: Vec::new(), cascades: Vec::new() };
        if inspected.table.facts.unwatchable.is_none() {
            inspected.triggers = triggers(conn, &inspected.table.facts.name)?;
            inspected.triggers.retain(|(name, ..)| name.starts_with(TRIGGER_PREFIX));
            inspected.cascades = cascades(conn, &inspected.table.facts.name)?;
        }
        Ok(Some(self.0.entry(identity.to_owned()).or_insert(Rc::new(inspected)).clone()))
    }
}

impl LogTables {
    pub(super) fn read<DB: Family>(conn: &mut Conn<DB>) -> Result<Self> {
        let table = catalog::describe(conn, CHANGES)?.filter(|it| it.facts.unwatchable.is_none());
        Ok(Self { file: table.map(|table| table.file), triggers: triggers(conn, CHANGES)? })
    }

    /// What InnoDB calls the table of changes, unless something may hide its rows.
    pub(super) fn file(&self) -> Option<&str> {
        self.file.as_deref().filter(|_| self.strangers().next().is_none())
    }

    /// Whether the trigger that notes deletes is there, for a user who may see it.
    pub(super) fn notes_deletes(&self) -> bool {
        self.triggers.len() > self.strangers().count()
    }

    /// Whether both tables are there, and sound, with the state's row.
    pub(super) fn is_whole<DB: Family>(&self, conn: &mut Conn<DB>) -> Result<bool> {
        let state = Sql::<DB>::new(format!("SELECT 1 FROM {LOG} LIMIT 1"));
        Ok(self.file().is_some()
            && DB::has_table(conn, LOG)?
            && state.first::<(i64,)>(conn)?.is_some())
    }

    /// The triggers on it that are not Daytank's, and can alter a row on its way in.
    pub(super) fn strangers(&self) -> impl Iterator<Item = &str> {
        self.triggers.iter().map(|(name, ..)| &**name).filter(|name| !name.starts_with(CHANGES))
    }

    pub(super) fn fingerprint(&self, ids: &TableIds) -> String {
        let id = self.file.as_ref().and_then(|file| ids.of(file).pop());
        format!("{id:?} {:?}", self.triggers)
    }
}

/// Daytank's triggers on a table, and any other that runs before an insert.
fn triggers<DB: Family>(conn: &mut Conn<DB>, table: &str) -> Result<Vec<Installed>> {
    let sql = Sql::<DB>::new(
        "SELECT trigger_name, CAST(created AS CHAR), action_statement FROM information_schema.triggers \
         WHERE event_object_schema = database() AND (left(trigger_name, 10) = '__daytank_' \
           OR action_timing = 'BEFORE' AND event_manipulation = 'INSERT') AND event_object_table = ",
    );
    let mut triggers: Vec<Installed> = sql.bind(table).load(conn)?;
    triggers.sort();
    Ok(triggers)
}

impl Coverage {
    /// What InnoDB calls the topic's table.
    pub(super) fn file(&self) -> &str {
        &self.tables[0].table.file
    }

    /// The names of the triggers that these tables have for `watch`.
    pub(super) fn installed<'a>(&'a self, watch: &'a str) -> impl Iterator<Item = &'a str> {
        let triggers = self.tables.iter().flat_map(|table| &table.triggers);
        triggers.map(|(name, ..)| &**name).filter(move |name| name.starts_with(watch))
    }

    /// Whether the table can have triggers at all.
    pub(super) fn takes_triggers(&self) -> bool {
        !self.needed.is_empty()
    }

    /// The second in which one of its tables was last defined.
    pub(super) fn defined_at(&self) -> Option<i64> {
        self.tables.iter().filter_map(|table| table.table.defined_at).max()
    }

    /// The expressions of its virtual columns.
    pub(super) fn expressions(&self) -> &[String] {
        &self.tables[0].table.expressions
    }

    /// The columns whose values are logged under `watch`.
    pub(super) fn values(&self, watch: &str) -> Vec<String> {
        let own = self.tables[0].triggers.iter().filter(|(name, ..)| name.starts_with(watch));
        own.into_iter().find_map(|(.., body)| marked("values", body)).unwrap_or_default()
    }

    /// The columns that seem to be logged as the key under `watch`.
    pub(super) fn key(&self, watch: &str) -> Vec<String> {
        let own = self.tables[0].triggers.iter().filter(|(name, ..)| name.starts_with(watch));
        own.into_iter().find_map(|(.., body)| logged_key(body)).unwrap_or_default()
    }

    /// Whether `watch` has the triggers that it needs to log these values, and no others.
    pub(super) fn is_exactly(&self, watch: &str, values: &[String]) -> bool {
        self.needed.iter().all(|trigger| self.has(trigger, watch, values))
            && self.installed(watch).count() == self.needed.len()
    }

    /// Whether one of them is there, just as it would be made now.
    pub(super) fn has(&self, trigger: &Trigger, watch: &str, values: &[String]) -> bool {
        let (wanted, text) = (trigger.name(watch), trigger.body(watch, values));
        let on = self.tables.iter().filter(|table| table.table.facts.name == trigger.table);
        on.flat_map(|table| &table.triggers)
            .any(|(name, _, body)| *name == wanted && is_same(body, &text))
    }

    /// The name under which the topic's changes are logged, if all of them are.
    pub(super) fn watch(&self, topic: &Topic) -> Option<String> {
        let (prefix, length) = (topic.trigger_prefix(), topic.watch().len());
        let names = self.tables[0].triggers.iter().filter(|(name, ..)| name.starts_with(&prefix));
        let is_whole = |watch: &&str| {
            self.needed.iter().all(|trigger| {
                let on = self.tables.iter().filter(|table| table.table.facts.name == trigger.table);
                let mut names = on.flat_map(|table| &table.triggers);
                names.any(|(name, _, body)| {
                    trigger.is_served_by((name, body), watch, topic.key.is_empty())
                })
            })
        };
        // Cached queries are served best by the triggers that log the most.
        let mut watches = Vec::from_iter(names.filter_map(|(name, ..)| name.get(..length)));
        watches.dedup();
        watches.sort_by_cached_key(|it| Reverse(self.key(it).len() + self.values(it).len()));
        watches.into_iter().find(is_whole).map(str::to_owned)
    }

    /// Hashes what a cursor takes for granted, so that it differs once any of that has changed.
    pub(super) fn fingerprint(&self, watch: &str, ids: &TableIds, server: &str) -> Option<u64> {
        let ids = ids.of(self.file());
        let mut text = format!("{server} {ids:?} {:?}", self.tables[0].table.defined_at);
        for column in &self.tables[0].table.facts.columns {
            text += &format!(" {:?} {:?}", column.name, column.type_name);
        }
        for table in &self.tables {
            let triggers = table.triggers.iter().filter(|(name, ..)| name.starts_with(watch));
            let triggers = triggers.map(|(name, created, _)| (name, created));
            text += &format!(" {:?} {:?}", Vec::from_iter(triggers), table.cascades);
        }
        for parent in &self.tables[1..] {
            text += &format!(" {:?}", parent.table.defined_at);
        }
        (!ids.is_empty()).then(|| xxh3_64(text.as_bytes()))
    }
}

/// A user with few rights may see only one of the two lists that this reads, or not the parent's name.
fn cascades<DB: Family>(conn: &mut Conn<DB>, table: &str) -> Result<Vec<Cascade>> {
    let name = Name { schema: None, table: table.to_owned() };
    let sql =
        "SELECT constraint_name, referenced_column_name FROM information_schema.key_column_usage";
    let sql = name.filter(Sql::<DB>::new(sql)).text(" AND referenced_column_name IS NOT NULL");
    let columns: Vec<(String, String)> = sql.text(" ORDER BY ordinal_position").load(conn)?;
    let sql = Sql::<DB>::new(
        "SELECT constraint_name, \
           nullif(CAST(unique_constraint_schema AS BINARY), CAST(database() AS BINARY)), \
           referenced_table_name, delete_rule NOT IN ('RESTRICT', 'NO ACTION'), \
           update_rule NOT IN ('RESTRICT', 'NO ACTION') \
         FROM information_schema.referential_constraints \
         WHERE constraint_schema = database() AND table_name = ",
    );
    type Key = (String, Option<String>, Option<String>, i64, i64);
    let keys: Vec<Key> = sql.bind(table).text(" ORDER BY 1").load(conn)?;
    let hidden = || {
        schema_error(format!(
            "seeing whether the foreign keys of {name} cascade takes the TRIGGER privilege on the \
             whole database"
        ))
    };
    if keys.is_empty() && !columns.is_empty() {
        return Err(hidden());
    }
    let referenced = |key: &str| {
        columns.iter().filter(|(name, _)| name == key).map(|(_, column)| column.clone()).collect()
    };
    let acting = keys.into_iter().filter(|(.., on_delete, on_update)| on_delete + on_update > 0);
    let cascade = |(key, schema, table, on_delete, on_update): Key| {
        Ok(Cascade {
            parent: Name { schema, table: table.ok_or_else(hidden)? }.to_string(),
            on_delete: on_delete == 1,
            on_update: (on_update == 1).then(|| referenced(&key)),
        })
    };
    acting.map(cascade).collect()
}
