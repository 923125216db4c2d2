//! The generated tables, and throwaway databases that hold them.

mod expected;
mod generate;
mod models;
mod position;
mod tables;

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use daytank_testkit::{Backend, DatabaseServer, Durability, TestDatabase};

pub use expected::Expected;
pub use generate::{Recipe, remove};
pub use models::Model;
pub(crate) use models::{Order, Trade, Transfer, for_each_model};
pub use position::{PlainLoad, Position, digest, positions};
pub use tables::{POSITIONS, TABLES, Table};

use crate::connection::AnyConnection;

/// An empty throwaway database, as durable as a real one.
pub fn empty_database(backend: Backend) -> Result<TestDatabase> {
    if let Some(obstacle) = backend.obstacle() {
        bail!("cannot run on {backend}: {obstacle}");
    }
    Ok(match backend {
        Backend::Sqlite => TestDatabase::new(backend),
        _ => TestDatabase::on(&DatabaseServer::start(backend, Durability::Ordinary)),
    })
}

/// A throwaway database with these tables filled. Their keys run from 1 to the number of rows.
pub fn database(backend: Backend, tables: &[&Table], recipe: Recipe) -> Result<TestDatabase> {
    ensure!(recipe.rows > 0, "--rows must be at least 1");
    let database = empty_database(backend)?;
    if backend == Backend::Sqlite {
        fs::copy(kept_sqlite_file(tables, recipe)?, database.url())?;
    } else {
        recipe.generate(&mut AnyConnection::open(database.url())?, tables)?;
    }
    flush(&database, tables).map(|()| database)
}

/// Brings the tables of a [`database`] of `from` rows to the recipe's size.
pub fn grow(database: &TestDatabase, tables: &[&Table], recipe: Recipe, from: u32) -> Result<()> {
    recipe.extend(&mut AnyConnection::open(database.url())?, tables, from)
}

/// Puts what was written on the disk, which would otherwise happen during a measurement.
pub fn flush(database: &TestDatabase, tables: &[&Table]) -> Result<()> {
    match database.backend() {
        Backend::Sqlite => Ok(File::options().write(true).open(database.url())?.sync_all()?),
        Backend::Postgres => AnyConnection::open(database.url())?.execute("CHECKPOINT"),
        Backend::Mariadb | Backend::Mysql => {
            let names = tables.iter().map(|table| table.name).collect::<Vec<_>>().join(", ");
            let flush = format!("FLUSH TABLES {names} FOR EXPORT; UNLOCK TABLES");
            AnyConnection::open(database.url())?.execute(&flush)
        }
    }
}

/// The name of an account, by its number from 0.
pub fn account(number: u32) -> String {
    format!("{}{number}", generate::ACCOUNT_PREFIX)
}

/// A file generated once and kept beside this program, in Cargo's target folder.
fn kept_sqlite_file(tables: &[&Table], recipe: Recipe) -> Result<PathBuf> {
    let folder = std::env::current_exe()?.with_file_name("generated-data");
    let path = folder.join(format!("{}-{:016x}.db", recipe.rows, recipe.fingerprint(tables)));
    if !path.exists() {
        fs::create_dir_all(&folder).with_context(|| format!("creating {}", folder.display()))?;
        // The file gets its name only when whole, so an interrupted run leaves none to be reused.
        let draft = tempfile::NamedTempFile::new_in(&folder)?.into_temp_path();
        let mut connection = AnyConnection::open(&draft.to_string_lossy())?;
        recipe.generate(&mut connection, tables)?;
        connection.execute("PRAGMA journal_mode = WAL")?;
        drop(connection);
        draft.persist(&path)?;
    }
    Ok(path)
}
