//! SQLite files that cannot grow, or cannot be written at all.

mod full;
mod read_only;

use std::fmt::Debug;
use std::path::PathBuf;

use daytank::{Daytank, ErrorKind, Loading, ObjectCache, Result, TableCache};
use daytank_testkit::{Backend, TestDatabase};

use crate::accounts::{Bank, HOUR, Position};

const ROWS: i64 = 50;

fn bank() -> Bank {
    let bank = Bank::on(TestDatabase::new(Backend::Sqlite), ROWS);
    bank.open_by_hand();
    bank
}

fn snapshot_file(bank: &Bank) -> PathBuf {
    PathBuf::from(bank.db.url()).with_file_name("snapshots.db")
}

fn open(bank: &Bank, url: &str) -> Daytank {
    bank.builder().url(url).poll_interval(HOUR).snapshot_file(snapshot_file(bank)).open().unwrap()
}

fn table_with_snapshots(cache: &Daytank) -> TableCache<Position> {
    cache.table().loading(Loading::Full).max_staleness(2 * HOUR).snapshots().build().unwrap()
}

/// Memory has room for two objects of [`text`].
fn objects(cache: &Daytank) -> Result<ObjectCache<String>> {
    cache.objects("texts").max_entries(2).build()
}

/// Too long for the room left in any page.
fn text(word: &str) -> String {
    word.repeat(20_000)
}

#[track_caller]
fn assert_refused<T: Debug>(outcome: Result<T>, cause: &str) {
    let error = outcome.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Persistence && error.to_string().contains(cause),
        "{error:?}"
    );
}
