//! The obvious design: an LRU map over a table, with one transaction for each move between them.
//!
//! It has Daytank's rules, encoding and database settings. Its budget counts only the objects, so
//! it keeps more of them in memory.

use anyhow::Result;
use daytank_testkit::Backend;
use diesel::prelude::*;
use hashlink::LinkedHashMap;

use super::{OBJECT_BYTES, Sample, Side, Workload};
use crate::connection::{AnyConnection, with_diesel};
use crate::data::empty_database;

diesel::table! {
    objects (name) {
        name -> Text,
        value -> Binary,
    }
}

struct PlainLru {
    connection: AnyConnection,
    memory: LinkedHashMap<String, Vec<u8>>,
    capacity: usize,
}

pub(super) fn measure(workload: &Workload, backend: Backend) -> Result<Sample> {
    let database = empty_database(backend)?;
    let mut connection = AnyConnection::open(database.url())?;
    if backend == Backend::Sqlite {
        connection.execute("PRAGMA journal_mode = WAL")?;
    }
    let (text, bytes) = match backend {
        Backend::Sqlite => ("TEXT", "BLOB"),
        Backend::Postgres => ("TEXT", "BYTEA"),
        Backend::Mariadb | Backend::Mysql => ("VARCHAR(200)", "LONGBLOB"),
    };
    connection
        .execute(&format!("CREATE TABLE objects (name {text} PRIMARY KEY, value {bytes})"))?;
    connection.transaction(|connection| {
        let mut objects = workload.first_objects();
        objects.try_for_each(|(key, object)| store(connection, key, &rmp_serde::to_vec(&object)?))
    })?;
    let capacity = workload.budget / OBJECT_BYTES;
    workload.run(&mut PlainLru { connection, memory: LinkedHashMap::new(), capacity })
}

impl Side for PlainLru {
    fn get(&mut self, key: &str) -> Result<String> {
        if let Some(bytes) = self.memory.to_back(key) {
            return Ok(rmp_serde::from_slice(bytes)?);
        }
        let row = objects::table.find(key);
        let bytes: Vec<u8> = with_diesel!(&mut self.connection, |connection| {
            let bytes = row.select(objects::value).get_result(connection)?;
            diesel::delete(row).execute(connection).map(|_| bytes)
        })?;
        let object = rmp_serde::from_slice(&bytes)?;
        self.memory.insert(key.to_owned(), bytes);
        if self.memory.len() > self.capacity
            && let Some((key, bytes)) = self.memory.pop_front()
        {
            store(&mut self.connection, &key, &bytes)?;
        }
        Ok(object)
    }

    fn put(&mut self, key: &str, object: String) -> Result<()> {
        let bytes = rmp_serde::to_vec(&object)?;
        match self.memory.to_back(key) {
            Some(held) => *held = bytes,
            None => store(&mut self.connection, key, &bytes)?,
        }
        Ok(())
    }
}

fn store(connection: &mut AnyConnection, key: &str, bytes: &[u8]) -> Result<()> {
    let value = objects::value.eq(bytes);
    let insert = diesel::insert_into(objects::table).values((objects::name.eq(key), value));
    let upsert = insert.on_conflict(objects::name).do_update().set(value);
    match connection {
        AnyConnection::Sqlite(connection) => upsert.execute(connection),
        #[cfg(feature = "postgres")]
        AnyConnection::Postgres(connection) => upsert.execute(connection),
        #[cfg(feature = "mariadb")]
        AnyConnection::Mariadb(connection) => insert
            .on_conflict(diesel::dsl::DuplicatedKeys)
            .do_update()
            .set(value)
            .execute(connection),
        #[cfg(feature = "mysql")]
        AnyConnection::Mysql(connection) => insert
            .on_conflict(diesel::dsl::DuplicatedKeys)
            .do_update()
            .set(value)
            .execute(connection),
    }?;
    Ok(())
}
