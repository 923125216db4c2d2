//! Every table of the Chinook music shop (by Luis Rocha, MIT licence) against plain Diesel: each
//! key and each foreign-key value, under each loading strategy.

mod compare;
mod declare;
mod models;

use std::fs;

use daytank_testkit::{Backend, TestDatabase, data_dir};

const ROWS: usize = 15_607;

#[test]
fn sqlite_answers_equal_sql() {
    let Some(folder) = data_dir() else { return };
    let database = TestDatabase::new(Backend::Sqlite);
    // Copying the file would also copy its permissions, which may be read-only.
    fs::write(database.url(), fs::read(folder.join("chinook/chinook.sqlite")).unwrap()).unwrap();
    assert_eq!(models::sqlite::compare_all(database.url()), ROWS);
}

#[test]
#[cfg(feature = "postgres")]
fn postgres_answers_equal_sql() {
    let Some(folder) = data_dir() else { return };
    if !daytank_testkit::backends().contains(&Backend::Postgres) {
        return;
    }
    let database = TestDatabase::new(Backend::Postgres);
    database.execute(&fs::read_to_string(folder.join("chinook/chinook-postgres.sql")).unwrap());
    assert_eq!(models::postgres::compare_all(database.url()), ROWS);
}
