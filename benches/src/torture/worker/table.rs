//! One of a worker's two tables, and the reads that both have.

use std::sync::Arc;

use daytank::{Cached, Result, TableCache};

use super::Worker;
use super::holding::Holding;
use crate::torture::bank::Account;
use crate::torture::history::{Call, Origin, Promise, Read, Scope, now};

pub(super) struct Table<'w, R: Cached> {
    worker: &'w Worker,
    cache: TableCache<R>,
    origin: Origin,
    holding: Holding,
}

impl<'w, R: Cached<Key = i64> + Copy + Into<Account>> Table<'w, R> {
    pub(super) fn new(worker: &'w Worker, cache: TableCache<R>, origin: Origin) -> Self {
        Self { worker, cache, origin, holding: Holding::new(worker.plan.holds_whole_tables()) }
    }

    pub(super) fn cache(&self) -> &TableCache<R> {
        &self.cache
    }

    pub(super) fn needs_reload(&self) -> bool {
        self.holding.needs_reload()
    }

    pub(super) fn clear(&self) {
        self.holding.clear(&self.cache);
    }

    pub(super) fn reload(&self) -> Result<()> {
        self.worker.attempt("reload", self.holding.reload(&self.cache))
    }

    pub(super) fn get(&self, key: i64) -> Result<Option<Account>> {
        let get = || Ok(copies(&self.cache.get(&key)?));
        Ok(self.read(Call::Get, Scope::Keys(vec![key]), Promise::NoEarlier, get)?.pop())
    }

    pub(super) fn get_many(&self, keys: Vec<i64>) -> Result<Vec<Account>> {
        let promise = if keys.len() > 1 { Promise::LatestMoment } else { Promise::NoEarlier };
        self.read(Call::GetMany, Scope::Keys(keys.clone()), promise, || {
            let rows = self.cache.get_many(&keys)?;
            let found: Vec<_> = rows.iter().map(|row| copies(row).pop()).collect();
            let answers = |(key, row): (&i64, &Option<Account>)| row.is_none_or(|it| it.id == *key);
            if found.len() != keys.len() || !keys.iter().zip(&found).all(answers) {
                self.worker.recorder.alarm(format!("get_many of {keys:?} gave {found:?}"));
            }
            Ok(found.into_iter().flatten().collect())
        })
    }

    /// `get_by` is that call on this table, with the index of its own model.
    pub(super) fn get_by(
        &self,
        branch: i64,
        get_by: impl FnOnce(&TableCache<R>) -> Result<daytank::Rows<R>>,
    ) -> Result<()> {
        let get = || Ok(copies(get_by(&self.cache)?.iter()));
        self.read(Call::GetBy, Scope::Branch(branch), Promise::LatestMoment, get).map(drop)
    }

    pub(super) fn get_all(&self) -> Result<()> {
        let get = || Ok(copies(self.cache.get_all()?.iter()));
        self.read(Call::GetAll, Scope::All, Promise::LatestMoment, get).map(drop)
    }

    pub(super) fn iterate(&self) -> Result<()> {
        let iterate = || self.cache.iter().map(|row| Ok((*row?).into())).collect();
        self.read(Call::Iter, Scope::All, Promise::RowByRow, iterate).map(drop)
    }

    /// Raises an alarm if the cache differs from the database.
    pub(super) fn verify(&self) -> Result<()>
    where
        R: PartialEq,
    {
        if let keys @ [_, ..] = self.cache.verify()?.differing() {
            self.worker.recorder.alarm(format!("verify finds {keys:?} wrong in {}", R::TABLE));
        }
        Ok(())
    }

    /// The promise holds if the table was wholly held throughout.
    fn read(
        &self,
        call: Call,
        scope: Scope,
        promise: Promise,
        run: impl FnOnce() -> Result<Vec<Account>>,
    ) -> Result<Vec<Account>> {
        let (span, start) = (self.holding.span(&self.cache), now());
        let rows = self.worker.attempt(call, run())?;
        let end = now();
        let was_whole = span.is_some() && span == self.holding.span(&self.cache);
        let promise = if was_whole { promise } else { Promise::RowByRow };
        let origin = self.origin.clone();
        self.worker.saw(Read { call, scope, origin, promise, start, end, rows: rows.clone() });
        Ok(rows)
    }
}

pub(super) fn copies<'a, R: Copy + Into<Account> + 'a>(
    rows: impl IntoIterator<Item = &'a Arc<R>>,
) -> Vec<Account> {
    rows.into_iter().map(|row| (**row).into()).collect()
}
