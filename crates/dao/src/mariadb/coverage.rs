//! Which triggers a table needs, whether it has them, and what else could change its rows unseen.
//!
//! A foreign key's cascade fires no trigger, so the tables that one can start from get triggers too.
//! `TRUNCATE` and partition changes fire none either, but give the table new ids in InnoDB.

use std::collections::HashMap;
use std::rc::Rc;

use daytank_model::{Error, Result};
use diesel::MariadbConnection as Conn;
use diesel::mariadb::Mariadb;
use xxhash_rust::xxh3::xxh3_64;

use super::catalog::{self, Table};
use super::names::Name;
use super::triggers::Trigger;
use crate::change_log::{TRIGGER_PREFIX, Topic};
use crate::errors::schema_error;
use crate::sql::Sql;

/// Reads each table's part of the catalog once.
#[derive(Default)]
pub(super) struct Inspector(HashMap<String, Rc<Inspected>>);

/// The triggers that one topic needs.
pub(super) struct Coverage {
    /// The topic's table, and then each that a cascade into it can start from.
    tables: Vec<Rc<Inspected>>,
    pub(super) needed: Vec<Trigger>,
}

struct Inspected {
    table: Table,
    /// The name of each of Daytank's triggers, and when it was made.
    triggers: Vec<(String, Option<String>)>,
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
    pub(super) fn coverage(&mut self, conn: &mut Conn, topic: &Topic) -> Result<Coverage> {
        let own = self.inspect(conn, &topic.table, &topic.table)?;
        let mut needed = Trigger::on_rows(&own.table.facts, &topic.key)?;
        let (mut tables, mut next) = (vec![own], 0);
        while let Some(child) = tables.get(next).cloned() {
            for cascade in &child.cascades {
                let parent = self.inspect(conn, &cascade.parent, &topic.table)?;
                let facts = &parent.table.facts;
                needed.extend(cascade.on_delete.then(|| Trigger::on_parent_delete(facts)));
                if let Some(columns) = &cascade.on_update {
                    needed.push(Trigger::on_parent_update(facts, columns)?);
                }
                if !tables.iter().any(|table| Rc::ptr_eq(table, &parent)) {
                    tables.push(parent);
                }
            }
            next += 1;
        }
        needed.sort();
        needed.dedup();
        Ok(Coverage { tables, needed })
    }

    fn inspect(&mut self, conn: &mut Conn, identity: &str, watched: &str) -> Result<Rc<Inspected>> {
        if let Some(known) = self.0.get(identity) {
            return Ok(known.clone());
        }
        let refuse = |what: &str| {
            let subject = if identity == watched {
                "it".into()
            } else {
                format!("{identity}, which cascades into it,")
            };
            schema_error(format!("{watched} cannot be watched: {subject} {what}"))
        };
        let table = catalog::describe(conn, identity)?;
        let table = table.ok_or_else(|| refuse("does not exist, or this user cannot see it"))?;
        if !table.facts.watchable {
            return Err(refuse("is no plain table of the database that the URL names"));
        }
        let sql = Sql::<Mariadb>::new(
            "SELECT trigger_name, CAST(created AS CHAR) FROM information_schema.triggers \
             WHERE event_object_schema = database() AND event_object_table = ",
        );
        let mut triggers: Vec<(String, _)> = sql.bind(&*table.facts.name).load(conn)?;
        triggers.retain(|(name, _)| name.starts_with(TRIGGER_PREFIX));
        triggers.sort();
        let cascades = cascades(conn, &table.facts.name)?;
        let inspected = Rc::new(Inspected { table, triggers, cascades });
        self.0.insert(identity.to_owned(), inspected.clone());
        Ok(inspected)
    }
}

impl Coverage {
    /// What InnoDB calls the topic's table.
    pub(super) fn file(&self) -> &str {
        &self.tables[0].table.file
    }

    /// The names of the triggers that these tables have for `watch`.
    pub(super) fn installed<'a>(&'a self, watch: &'a str) -> impl Iterator<Item = &'a str> {
        let triggers = self.tables.iter().flat_map(|table| &table.triggers);
        triggers.map(|(name, _)| &**name).filter(move |name| name.starts_with(watch))
    }

    /// The name under which the topic's changes are logged, if all of them are.
    pub(super) fn watch(&self, topic: &Topic) -> Option<String> {
        let (prefix, length) = (topic.trigger_prefix(), topic.watch().len());
        let names = self.tables[0].triggers.iter().filter(|(name, _)| name.starts_with(&prefix));
        let is_whole = |watch: &&str| {
            self.needed.iter().all(|trigger| {
                let on = self.tables.iter().filter(|table| table.table.facts.name == trigger.table);
                let mut names = on.flat_map(|table| &table.triggers);
                names.any(|(name, _)| trigger.is_served_by(name, watch, topic.key.is_empty()))
            })
        };
        names.filter_map(|(name, _)| name.get(..length)).find(is_whole).map(str::to_owned)
    }

    /// Hashes what a cursor takes for granted, so that it differs once any of that has changed.
    /// `files` is from [`files`].
    pub(super) fn fingerprint(
        &self,
        watch: &str,
        files: &[(String, i64)],
        server: &str,
    ) -> Option<u64> {
        let own = files.iter().filter(|(file, _)| file.split('#').next() == Some(self.file()));
        let ids: Vec<_> = own.collect();
        let mut text = format!("{server} {ids:?} {:?}", self.tables[0].table.defined_at);
        for column in &self.tables[0].table.facts.columns {
            text += &format!(" {:?} {:?}", column.name, column.type_name);
        }
        for table in &self.tables {
            let triggers = table.triggers.iter().filter(|(name, _)| name.starts_with(watch));
            text += &format!(" {:?} {:?}", Vec::from_iter(triggers), table.cascades);
        }
        for parent in &self.tables[1..] {
            text += &format!(" {:?}", parent.table.defined_at);
        }
        (!ids.is_empty()).then(|| xxh3_64(text.as_bytes()))
    }
}

/// InnoDB's name and id for these tables, or for each of their partitions.
pub(super) fn files(conn: &mut Conn, tables: &[&str]) -> Result<Vec<(String, i64)>> {
    if tables.is_empty() {
        return Ok(Vec::new());
    }
    let sql = Sql::<Mariadb>::new(
        "SELECT lower(name), CAST(table_id AS SIGNED) FROM information_schema.innodb_sys_tables \
         WHERE substring_index(name, '#', 1) IN (",
    );
    let sql = sql.list(", ", tables.iter().copied(), Sql::bind).text(") ORDER BY 2");
    sql.load(conn).map_err(|error| match error.to_string().contains("PROCESS") {
        true => without_process(),
        false => error,
    })
}

pub(super) fn without_process() -> Error {
    schema_error(
        "watching on MariaDB needs the PROCESS privilege, since only InnoDB's table ids show a \
         TRUNCATE: GRANT PROCESS ON *.* TO this user"
            .into(),
    )
}

fn cascades(conn: &mut Conn, table: &str) -> Result<Vec<Cascade>> {
    let name = Name { schema: None, table: table.to_owned() };
    let sql =
        "SELECT constraint_name, referenced_column_name FROM information_schema.key_column_usage";
    let sql = name.filter(Sql::new(sql)).text(" AND referenced_column_name IS NOT NULL");
    let columns: Vec<(String, String)> = sql.text(" ORDER BY ordinal_position").load(conn)?;
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    let sql = Sql::<Mariadb>::new(
        "SELECT constraint_name, \
           nullif(CAST(unique_constraint_schema AS BINARY), CAST(database() AS BINARY)), \
           referenced_table_name, delete_rule NOT IN ('RESTRICT', 'NO ACTION'), \
           update_rule NOT IN ('RESTRICT', 'NO ACTION') \
         FROM information_schema.referential_constraints \
         WHERE constraint_schema = database() AND table_name = ",
    );
    let keys: Vec<(String, _, _, i64, i64)> = sql.bind(table).text(" ORDER BY 1").load(conn)?;
    if keys.is_empty() {
        return Err(schema_error(format!(
            "seeing whether the foreign keys of {name} cascade takes the TRIGGER privilege on the \
             whole database"
        )));
    }
    let referenced = |key: &str| {
        columns.iter().filter(|(name, _)| name == key).map(|(_, column)| column.clone()).collect()
    };
    let acting = keys.into_iter().filter(|(.., on_delete, on_update)| on_delete + on_update > 0);
    let cascade = |(key, schema, table, on_delete, on_update): (String, _, _, i64, i64)| Cascade {
        parent: Name { schema, table }.to_string(),
        on_delete: on_delete == 1,
        on_update: (on_update == 1).then(|| referenced(&key)),
    };
    Ok(acting.map(cascade).collect())
}
