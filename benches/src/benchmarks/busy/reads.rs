//! Each kind of read, on one thread. A measurement gives the calls made in a second.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use daytank::{Daytank, Derived, TableCache};
use fastrand::Rng;

use super::sql;
use crate::connection::AnyConnection;
use crate::data::{Model, Position, digest};

pub(super) struct Reads<'a> {
    cache: &'a Daytank,
    table: &'a TableCache<Position>,
    totals: Derived<String, i64>,
    url: &'a str,
    span: Duration,
    /// The rows before any transfer, which changes neither a key nor an account.
    slice: Vec<Arc<Position>>,
    accounts: Vec<String>,
    /// The sum of all amounts, in every state of the table.
    true_total: i64,
    checked: Cell<u64>,
    torn: Cell<u64>,
}

impl<'a> Reads<'a> {
    pub(super) fn new(
        cache: &'a Daytank,
        table: &'a TableCache<Position>,
        url: &'a str,
        span: Duration,
    ) -> Result<Self> {
        let slice: Vec<_> =
            Position::load(&mut AnyConnection::open(url)?)?.into_iter().map(Arc::new).collect();
        let accounts = std::collections::BTreeSet::from_iter(slice.iter().map(|row| &row.account));
        let accounts = accounts.into_iter().cloned().collect();
        let positions = table.clone();
        let totals = cache.derived(move |view, account: &String| {
            Ok(sum(view.table(&positions)?.by(Position::BY_ACCOUNT, account.as_str())))
        });
        let (totals, true_total, (checked, torn)) =
            (totals.build()?, sum(&slice), Default::default());
        Ok(Self { cache, table, totals, url, span, slice, accounts, true_total, checked, torn })
    }

    pub(super) fn totals_checked_and_torn(&self) -> (u64, u64) {
        (self.checked.get(), self.torn.get())
    }

    pub(super) fn get(&self) -> Result<f64> {
        self.rate(|rng| {
            let key = rng.i64(1..=self.slice.len() as i64);
            ensure!(self.table.get(&key)?.is_some_and(|row| row.id == key), "row {key} is wrong");
            Ok(())
        })
    }

    pub(super) fn get_by(&self) -> Result<f64> {
        self.rate(|rng| Ok(self.table.get_by(Position::BY_ACCOUNT, self.some_account(rng))?.len()))
    }

    pub(super) fn get_all(&self) -> Result<f64> {
        self.rate(|_| Ok(self.table.get_all()?.len()))
    }

    pub(super) fn scan_get_all(&self) -> Result<f64> {
        self.rate(|_| Ok(self.check(sum(self.table.get_all()?.iter()))))
    }

    pub(super) fn scan_view(&self) -> Result<f64> {
        self.rate(|_| Ok(self.check(sum(self.cache.view()?.table(self.table)?.iter()))))
    }

    pub(super) fn scan_slice(&self) -> Result<f64> {
        self.rate(|_| Ok(sum(black_box(&self.slice))))
    }

    pub(super) fn range(&self) -> Result<f64> {
        self.rate(|rng| self.page_after(self.some_row(rng)))
    }

    pub(super) fn range_in_sql(&self) -> Result<f64> {
        let mut connection = AnyConnection::open(self.url)?;
        self.rate(|rng| sql::page_after(&mut connection, self.some_row(rng)))
    }

    pub(super) fn total(&self) -> Result<f64> {
        self.rate(|rng| Ok(*self.totals.get(self.some_account(rng))?))
    }

    pub(super) fn total_in_sql(&self) -> Result<f64> {
        let mut connection = AnyConnection::open(self.url)?;
        self.rate(|rng| sql::total(&mut connection, self.some_account(rng)))
    }

    /// Fails unless each kind of read gives what SQL does, once the transfers have stopped.
    pub(super) fn compare_with_sql(&self) -> Result<()> {
        self.cache.sync()?;
        let (connection, rng) = (&mut AnyConnection::open(self.url)?, &mut Rng::with_seed(0));
        let expected = digest(Position::load(connection)?);
        ensure!(digest(self.table.get_all()?.iter()) == expected, "get_all differs from SQL");
        let viewed = digest(self.cache.view()?.table(self.table)?.iter());
        ensure!(viewed == expected, "a view differs from SQL");
        for account in self.accounts.iter().map(String::as_str) {
            let listed = sum(self.table.get_by(Position::BY_ACCOUNT, account)?.iter());
            let found = [listed, *self.totals.get(account)?];
            ensure!(found == [sql::total(connection, account)?; 2], "{account} differs from SQL");
            let row = self.some_row(rng);
            let (page, expected) = (self.page_after(row)?, sql::page_after(connection, row)?);
            ensure!(page.iter().map(Arc::as_ref).eq(&expected), "a range differs from SQL");
        }
        Ok(())
    }

    fn page_after(&self, row: &Position) -> Result<Vec<Arc<Position>>> {
        let view = self.cache.view()?;
        let all = view.table(self.table)?;
        let range = all.prefix(Position::BY_ACCOUNT, row.account.as_str());
        Ok(range.after(row).take(10).cloned().collect())
    }

    fn check(&self, total: i64) -> i64 {
        self.checked.set(self.checked.get() + 1);
        self.torn.set(self.torn.get() + u64::from(total != self.true_total));
        total
    }

    fn some_row(&self, rng: &mut Rng) -> &Position {
        &self.slice[rng.usize(..self.slice.len())]
    }

    fn some_account(&self, rng: &mut Rng) -> &str {
        &self.accounts[rng.usize(..self.accounts.len())]
    }

    /// The clock is read after each batch of calls, and batches grow while they are quick.
    fn rate<T>(&self, mut call: impl FnMut(&mut Rng) -> Result<T>) -> Result<f64> {
        let (mut rng, start, mut calls, mut batch) = (Rng::new(), Instant::now(), 0_u64, 1);
        loop {
            let batch_start = Instant::now();
            for _ in 0..batch {
                black_box(call(&mut rng)?);
            }
            calls += batch;
            if start.elapsed() >= self.span {
                return Ok(calls as f64 / start.elapsed().as_secs_f64());
            }
            if batch_start.elapsed() < Duration::from_micros(20) {
                batch *= 2;
            }
        }
    }
}

fn sum<'a>(rows: impl IntoIterator<Item = &'a Arc<Position>>) -> i64 {
    rows.into_iter().map(|row| row.amount).sum()
}
