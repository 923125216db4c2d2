//! What earlier versions stored must stay readable. `tests/fixtures` has a folder for each version of
//! the formats, and docs/releasing.md says how to add one.

pub(crate) mod dumps;
mod objects;
#[cfg(all(feature = "client", feature = "server"))]
mod receipts;
#[cfg(feature = "redis")]
mod redis;
mod tables;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use daytank::Clock;
use daytank_testkit::{Backend, TestDatabase, backends};

use crate::accounts::Bank;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const SNAPSHOTS: &str = "snapshots.sqlite";

/// The file of this name in each version's folder that has one.
fn versions_of(name: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(FIXTURES).unwrap().map(|folder| folder.unwrap().path().join(name));
    let files = Vec::from_iter(files.filter(|file| file.exists()));
    assert!(!files.is_empty(), "no version has a {name}");
    files
}

/// Where the new version's file of this name goes, unless it has been written before.
fn new_fixture(name: &str) -> Option<PathBuf> {
    let version = std::env::var("DAYTANK_FIXTURES").expect("DAYTANK_FIXTURES names the new folder");
    let file = Path::new(FIXTURES).join(version).join(name);
    println!("{} {}", if file.exists() { "keeping" } else { "writing" }, file.display());
    (!file.exists()).then_some(file)
}

fn save(file: &Path, bytes: &[u8]) {
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::File::create_new(file).unwrap().write_all(bytes).unwrap();
}

#[test]
fn every_stored_database_works() {
    for backend in backends() {
        for file in versions_of(dumps::name(backend)) {
            println!("with {}", file.display());
            let bank = Bank { db: dumps::restore(backend, &file), clock: Clock::mock() };
            if backend == Backend::Sqlite {
                tables::check_snapshots(&bank, &file.with_file_name(SNAPSHOTS));
            }
            tables::check(&bank);
            objects::check(&bank.open(), None);
        }
    }
}

#[test]
#[ignore = "writes into the checkout"]
fn write_databases() {
    for backend in backends() {
        let Some(file) = new_fixture(dumps::name(backend)) else { continue };
        let bank = Bank::on(TestDatabase::new(backend), tables::ROWS);
        objects::fill(&bank.open(), None);
        tables::fill(&bank);
        if backend == Backend::Sqlite {
            save(&file.with_file_name(SNAPSHOTS), &tables::take_snapshots(&bank));
        }
        save(&file, &dumps::take(&bank.db));
    }
}
