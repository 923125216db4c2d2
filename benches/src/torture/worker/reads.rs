//! Every way of reading through a cache, each recorded with its answer.

use daytank::Result;
use fastrand::Rng;

use super::cache::Cache;
use super::setup::{BY_BRANCH, Source};
use super::{some_key, some_keys};
use crate::torture::bank::{Account, BRANCHES};
use crate::torture::history::{Call, Event, Origin, Promise, Read, Scope, now};
use crate::torture::mechanism::Mechanism;
use crate::torture::replica::Replica;

impl Cache<'_> {
    /// Mostly reads. Each call records its own failure.
    pub(super) fn read_or_disturb(&self, rng: &mut Rng) -> Result<()> {
        let accounts = &self.accounts;
        match rng.u16(..700) {
            0 => accounts.reload(),
            1 => self.replicas.reload(),
            2 if self.worker.plan.may_clear() => {
                accounts.clear();
                Ok(())
            }
            3..10 => {
                accounts.cache().invalidate(&some_key(rng));
                Ok(())
            }
            10..15 => accounts.iterate(),
            15..45 => self.sync(),
            // A result seldom outlives a pause, so only its second reading is likely to be a hit.
            45..85 => [rng.i64(0..BRANCHES); 2].into_iter().try_for_each(|it| self.query(it)),
            85..90 => self.explain(),
            90..105 if accounts.needs_reload() => accounts.reload(),
            105..111 if let Some(views) = &self.views => views.hold_a_view(&self.source, rng),
            _ => self.read_something(rng),
        }
    }

    /// A read that a wholly held table answers from memory.
    pub(super) fn read_something(&self, rng: &mut Rng) -> Result<()> {
        let (accounts, replicas, branch) = (&self.accounts, &self.replicas, rng.i64(0..BRANCHES));
        match rng.u8(..50) {
            0..3 => accounts.get_all(),
            3..9 => self.get_by(branch),
            9..15 => accounts.get_many(some_keys(rng, 6)).map(drop),
            15 => replicas.get_all(),
            16 => replicas.get_by(branch, |it| it.get_by(Replica::BY_BRANCH, branch)),
            17 => replicas.get_many(some_keys(rng, 6)).map(drop),
            18..36 if let Some(views) = &self.views => views.read_something(&self.source, rng),
            _ => self.read_by_key(rng),
        }
    }

    pub(super) fn read_by_key(&self, rng: &mut Rng) -> Result<()> {
        let key = some_key(rng);
        if rng.u8(..8) == 0 { self.replicas.get(key) } else { self.accounts.get(key) }.map(drop)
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
        let (call, scope) = (Call::Query, Scope::Branch(branch));
        let (origin, promise) = (Origin::Accounts, Promise::OneMoment);
        self.worker.saw(Read { call, scope, origin, promise, start, end: now(), rows });
        Ok(())
    }

    fn explain(&self) -> Result<()> {
        if let Source::Database { queries, .. } = &self.source
            && self.worker.attempt("explain", (queries.is_narrowed)())?
        {
            self.worker.note(Mechanism::NarrowedQuery, 1);
        }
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
        self.worker.note(Mechanism::Sync, 1);
        Ok(())
    }
}
