//! The right answers, as digests, so that a fresh process can check its own without the rows.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Model, digest};
use crate::connection::AnyConnection;
use crate::rounds::on_threads;

/// What plain Diesel read from one generated table.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Expected {
    /// The digest of each row, from key 1 on.
    rows: Vec<u64>,
    accounts: HashMap<String, u64>,
}

/// Few enough rows to a statement that a table of any size can be read.
const STEP: usize = 10_000;

impl Expected {
    /// Reads a table whose keys run from 1 to `rows`.
    pub fn of<R: Model>(url: &str, rows: u32) -> Result<Self> {
        let (rows, threads) = (rows as usize, std::thread::available_parallelism()?.get().min(8));
        let parts = on_threads(threads, |thread| {
            let (mut connection, mut part) = (AnyConnection::open(url)?, Self::default());
            let [start, end] = [thread, thread + 1].map(|n| (rows * n / threads) as i64 + 1);
            for first in (start..end).step_by(STEP) {
                let mut rows = R::load_range(&mut connection, first..end.min(first + STEP as i64))?;
                rows.sort_by_key(R::key);
                for row in &rows {
                    let digest = digest([row]);
                    part.rows.push(digest);
                    part.count_in(row.account().to_owned(), digest);
                }
            }
            Ok(part)
        })?;
        let mut whole = Self::default();
        for part in parts {
            whole.rows.extend(part.rows);
            part.accounts.into_iter().for_each(|(account, sum)| whole.count_in(account, sum));
        }
        ensure!(whole.rows.len() == rows, "{} does not have the {rows} generated rows", R::TABLE);
        Ok(whole)
    }

    /// Keeps the digests in a folder, under the table's name.
    pub fn save(&self, folder: &Path, table: &str) -> Result<()> {
        Ok(fs::write(folder.join(table), rmp_serde::to_vec(self)?)?)
    }

    /// What [`Expected::save`] kept.
    pub fn open(folder: &Path, table: &str) -> Result<Self> {
        Ok(rmp_serde::from_slice(&fs::read(folder.join(table))?)?)
    }

    /// The digest of the whole table.
    pub fn digest(&self) -> u64 {
        sum(self.rows.iter().copied())
    }

    /// Fails unless these are exactly the table's rows.
    pub fn check_all<R: Model>(&self, rows: &[Arc<R>]) -> Result<()> {
        ensure!(digest(rows) == self.digest(), "the rows of {} {DIFFER}", R::TABLE);
        Ok(())
    }

    /// Fails unless these are exactly the rows with these keys.
    pub fn check_keys<R: Model>(&self, keys: &[i64], rows: &[Arc<R>]) -> Result<()> {
        let expected = sum(keys.iter().map(|key| self.rows[*key as usize - 1]));
        ensure!(digest(rows) == expected, "rows read by key from {} {DIFFER}", R::TABLE);
        Ok(())
    }

    /// Fails unless these are exactly the account's rows.
    pub fn check_account<R: Model>(&self, account: &str, rows: &[Arc<R>]) -> Result<()> {
        let expected = self.accounts.get(account).copied().unwrap_or(0);
        ensure!(digest(rows) == expected, "the rows of {account} {DIFFER}");
        Ok(())
    }

    fn count_in(&mut self, account: String, digest: u64) {
        let total = self.accounts.entry(account).or_default();
        *total = total.wrapping_add(digest);
    }
}

const DIFFER: &str = "differ from plain Diesel's";

fn sum(digests: impl Iterator<Item = u64>) -> u64 {
    digests.fold(0, u64::wrapping_add)
}

#[cfg(test)]
mod tests {
    use daytank_testkit::Backend;

    use super::*;
    use crate::data::{self, POSITIONS, Position, Recipe};

    fn rows_of(url: &str) -> Vec<Arc<Position>> {
        let rows = Position::load(&mut AnyConnection::open(url).unwrap()).unwrap();
        rows.into_iter().map(Arc::new).collect()
    }

    #[test]
    fn a_changed_or_missing_row_fails_every_check() {
        let recipe = Recipe { rows: 9, accounts: 1, seed: 1 };
        let database = data::database(Backend::Sqlite, &[&POSITIONS], recipe).unwrap();
        let expected = Expected::of::<Position>(database.url(), 9).unwrap();
        let passes = |rows: &[Arc<Position>]| {
            let by_key = expected.check_keys(&Vec::from_iter(1..=9), rows);
            [expected.check_all(rows), by_key, expected.check_account("acct-0", rows)]
                .map(|outcome| outcome.is_ok())
        };
        assert_eq!(passes(&rows_of(database.url())), [true; 3]);
        assert_eq!(passes(&rows_of(database.url())[1..]), [false; 3]);
        database.execute("UPDATE positions SET fees = fees + 1 WHERE id = 4");
        assert_eq!(passes(&rows_of(database.url())), [false; 3]);
    }

    #[test]
    fn a_grown_table_equals_one_generated_at_that_size() {
        let [small, large] = [4, 9].map(|rows| Recipe { rows, ..Recipe::STANDARD });
        let [grown, direct] =
            [small, large].map(|it| data::database(Backend::Sqlite, &[&POSITIONS], it).unwrap());
        data::grow(&grown, &[&POSITIONS], large, small.rows).unwrap();
        assert_eq!(rows_of(grown.url()), rows_of(direct.url()));
    }
}
