//! Every way of reading through a cache, each recorded with its answer.

use daytank::Result;
use fastrand::Rng;

use super::cache::Cache;
use super::setup::{BY_BRANCH, Source};
use super::{some_key, some_keys};
use crate::torture::bank::{Account, BRANCHES};
use crate::torture::history::{Event, Origin, Promise, Read, Scope, now};
use crate::torture::replica::Replica;

impl Cache<'_> {
    pub(super) fn read_something(&self, rng: &mut Rng) {
        let (accounts, replicas, branch) = (&self.accounts, &self.replicas, rng.i64(0..BRANCHES));
        // Each call records its own failure.
        let _ = match rng.u16(..700) {
            0 => accounts.reload(),
            1 => replicas.reload(),
            2 if self.worker.plan.may_clear() => {
                accounts.clear();
                Ok(())
            }
            3..10 => {
                accounts.cache().invalidate(&some_key(rng));
                Ok(())
            }
            10..15 => accounts.iterate(),
            15..45 => accounts.get_all(),
            45..75 => self.sync(),
            75..115 => self.query(branch),
            115..175 => self.get_by(branch),
            175..235 => accounts.get_many(some_keys(rng, 6)).map(drop),
            235..245 => replicas.get_all(),
            245..255 => replicas.get_by(branch, |it| it.get_by(Replica::BY_BRANCH, branch)),
            255..265 => replicas.get_many(some_keys(rng, 6)).map(drop),
            265..285 => replicas.get(some_key(rng)).map(drop),
            285..300 if accounts.needs_reload() => accounts.reload(),
            300..480 if let Some(views) = &self.views => views.read_something(&self.source, rng),
            _ => accounts.get(some_key(rng)).map(drop),
        };
    }

    pub(super) fn get_by(&self, branch: i64) -> Result<()> {
        self.accounts.get_by(branch, |table| table.get_by(Account::BY_BRANCH, branch))
    }

    pub(super) fn query(&self, branch: i64) -> Result<()> {
        let start = now();
        let outcome = match &self.source {
            Source::Database { queries, .. } => (queries.by_branch)(branch).map(|it| it.to_vec()),
            Source::Servers(client) => client.query(BY_BRANCH, branch),
        };
        let rows = self.worker.attempt("query", outcome)?;
        let (call, scope) = ("query".into(), Scope::Branch(branch));
        let (origin, promise) = (Origin::Accounts, Promise::OneMoment);
        self.worker.saw(Read { call, scope, origin, promise, start, end: now(), rows });
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        let start = now();
        let outcome = match &self.source {
            Source::Database { daytank, .. } => daytank.sync(),
            Source::Servers(client) => client.sync(),
        };
        self.worker.attempt("sync", outcome)?;
        self.worker.recorder.record(Event::Synced { start, end: now() });
        Ok(())
    }
}
