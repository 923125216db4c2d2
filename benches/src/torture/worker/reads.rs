//! Every way of reading through a cache, each recorded with its answer.

use std::sync::Arc;

use daytank::Result;
use fastrand::Rng;

use super::cache::Cache;
use super::setup::{BY_BRANCH, Source};
use super::{some_key, some_keys};
use crate::torture::bank::{Account, BRANCHES};
use crate::torture::history::{Event, Read, Scope, now};

impl Cache<'_> {
    pub(super) fn read_something(&self, rng: &mut Rng) {
        // Each call records its own failure.
        let _ = match rng.u16(..500) {
            0 => self.attempt("reload", self.table.reload()),
            1 => {
                self.table.clear();
                Ok(())
            }
            2..10 => {
                self.table.invalidate(&some_key(rng));
                Ok(())
            }
            10..15 => self.iterate(),
            15..35 => self.get_all(),
            35..65 => self.sync(),
            65..95 => self.query(rng.i64(0..BRANCHES)),
            95..155 => self.get_by(rng.i64(0..BRANCHES)),
            155..215 => self.get_many(some_keys(rng, 6)).map(drop),
            _ => self.get(some_key(rng)).map(drop),
        };
    }

    pub(super) fn get(&self, key: i64) -> Result<Option<Account>> {
        let get = || Ok(copies(&self.table.get(&key)?));
        Ok(self.read("get", Scope::Keys(vec![key]), get)?.pop())
    }

    pub(super) fn get_many(&self, keys: Vec<i64>) -> Result<Vec<Account>> {
        self.read("get_many", Scope::Keys(keys.clone()), || {
            let rows = self.table.get_many(&keys)?;
            let answers = |(key, row): (&i64, &Option<Arc<Account>>)| {
                row.as_ref().is_none_or(|row| row.id == *key)
            };
            if rows.len() != keys.len() || !keys.iter().zip(&rows).all(answers) {
                self.worker.recorder.alarm(format!("get_many of {keys:?} gave {rows:?}"));
            }
            Ok(copies(rows.iter().flatten()))
        })
    }

    pub(super) fn get_by(&self, branch: i64) -> Result<()> {
        let get = || Ok(copies(self.table.get_by(Account::BY_BRANCH, branch)?.iter()));
        self.read("get_by", Scope::Branch(branch), get).map(drop)
    }

    pub(super) fn get_all(&self) -> Result<()> {
        self.read("get_all", Scope::All, || Ok(copies(self.table.get_all()?.iter()))).map(drop)
    }

    pub(super) fn query(&self, branch: i64) -> Result<()> {
        let load = || match &self.source {
            Source::Database { queries, .. } => Ok((queries.by_branch)(branch)?.to_vec()),
            Source::Servers(client) => client.query(BY_BRANCH, branch),
        };
        self.read("query", Scope::Branch(branch), load).map(drop)
    }

    fn iterate(&self) -> Result<()> {
        self.read("iter", Scope::All, || self.table.iter().map(|row| Ok(*row?)).collect()).map(drop)
    }

    fn sync(&self) -> Result<()> {
        let start = now();
        let outcome = match &self.source {
            Source::Database { daytank, .. } => daytank.sync(),
            Source::Servers(client) => client.sync(),
        };
        self.attempt("sync", outcome)?;
        self.worker.recorder.record(Event::Synced { start, end: now() });
        Ok(())
    }

    fn read(
        &self,
        call: &str,
        scope: Scope,
        run: impl FnOnce() -> Result<Vec<Account>>,
    ) -> Result<Vec<Account>> {
        let start = now();
        let rows = self.attempt(call, run())?;
        let read = Read { end: now(), call: call.into(), scope, start, rows: rows.clone() };
        self.worker.recorder.record(Event::Read(read));
        Ok(rows)
    }

    fn attempt<T>(&self, call: &str, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| {
            self.examine(call, error);
            let (call, error) = (call.into(), format!("{error:?}"));
            self.worker.recorder.record(Event::Failed { at: now(), call, error });
        })
    }
}

pub(super) fn copies<'a>(rows: impl IntoIterator<Item = &'a Arc<Account>>) -> Vec<Account> {
    rows.into_iter().map(|row| **row).collect()
}
