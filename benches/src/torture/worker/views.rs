//! Reads through views: by key, index, range and prefix, at first hand and as derived values.

use std::sync::Arc;

use daytank::{Derived, Result, View};
use fastrand::Rng;

use super::setup::{Source, Tables};
use super::table::copies;
use super::{Worker, some_keys};
use crate::torture::bank::{Account, BRANCHES, KEYS};
use crate::torture::history::{Call, Origin, Promise, Read, Scope, now};
use crate::torture::mechanism::Mechanism;
use crate::torture::replica::Replica;

/// How many rows of a range are taken before going on after the last of them.
const PAGE: usize = 7;

pub(super) struct Views<'w> {
    worker: &'w Worker,
    tables: Tables,
    /// Each reads one table, since a change to the other would cover up a dependency that it lost.
    accounts: Derived<Scope, Vec<Account>>,
    replicas: Derived<Scope, Vec<Account>>,
}

impl<'w> Views<'w> {
    pub(super) fn new(worker: &'w Worker, source: &Source, tables: Tables) -> Result<Self> {
        let derive = |select: fn(&View, &Tables, &Scope) -> Result<Vec<Account>>| {
            let tables = tables.clone();
            let compute = move |view: &View, scope: &Scope| select(view, &tables, scope);
            match source {
                Source::Database { daytank, .. } => daytank.derived(compute).build(),
                Source::Servers(client) => client.derived(compute).build(),
            }
        };
        let (accounts, replicas) = (derive(select_accounts)?, derive(select_replicas)?);
        Ok(Self { worker, tables, accounts, replicas })
    }

    pub(super) fn tables(&self) -> &Tables {
        &self.tables
    }

    pub(super) fn read_something(&self, source: &Source, rng: &mut Rng) -> Result<()> {
        let scope = some_scope(rng);
        match rng.u8(..4) {
            0 => self.derive(&self.accounts, Origin::Accounts, scope),
            1 => self.derive(&self.replicas, Origin::Replicas, scope),
            _ => self.view(source, scope, false),
        }
    }

    pub(super) fn hold_a_view(&self, source: &Source, rng: &mut Rng) -> Result<()> {
        self.view(source, some_scope(rng), true)
    }

    /// Reads everything in every way.
    pub(super) fn audit(&self, source: &Source) -> Result<()> {
        let branches =
            (0..BRANCHES).flat_map(|at| [Scope::Branch(at), Scope::Branches(at, at + 2)]);
        branches.chain([Scope::All]).try_for_each(|scope| {
            self.derive(&self.accounts, Origin::Accounts, scope.clone())?;
            self.derive(&self.replicas, Origin::Replicas, scope.clone())?;
            self.view(source, scope, false)
        })
    }

    /// A view that is held while writes go on must not show them.
    fn view(&self, source: &Source, scope: Scope, holds_it: bool) -> Result<()> {
        let start = now();
        let read = || {
            let view = match source {
                Source::Database { daytank, .. } => daytank.view(),
                Source::Servers(client) => client.view(),
            }?;
            let rows = select_accounts(&view, &self.tables, &scope)?;
            if holds_it {
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
            Ok((rows, select_replicas(&view, &self.tables, &scope)?))
        };
        let (rows, replicas) = self.worker.attempt("view", read())?;
        self.worker.note(Mechanism::View, 1);
        self.record(Call::View, Origin::View { replicas }, scope, start, rows);
        Ok(())
    }

    fn derive(
        &self,
        derived: &Derived<Scope, Vec<Account>>,
        origin: Origin,
        scope: Scope,
    ) -> Result<()> {
        let start = now();
        let rows = self.worker.attempt("derived", derived.get(&scope))?;
        self.worker.note(Mechanism::DerivedValue, 1);
        self.record(Call::Derived, origin, scope, start, rows.to_vec());
        Ok(())
    }

    fn record(&self, call: Call, origin: Origin, scope: Scope, start: u64, rows: Vec<Account>) {
        let promise = Promise::LatestMoment;
        self.worker.saw(Read { call, scope, origin, promise, start, end: now(), rows });
    }
}

fn some_scope(rng: &mut Rng) -> Scope {
    let branch = rng.i64(0..BRANCHES);
    match rng.u8(..4) {
        0 => Scope::Keys(some_keys(rng, 2)),
        1 => Scope::Branch(branch),
        2 => Scope::Branches(branch, branch + rng.i64(0..3)),
        _ => Scope::All,
    }
}

/// A range is read forward here, a page at a time.
pub(super) fn select_accounts(view: &View, tables: &Tables, scope: &Scope) -> Result<Vec<Account>> {
    let all = view.table(&tables.accounts)?;
    Ok(match *scope {
        Scope::Keys(ref keys) => copies(keys.iter().filter_map(|key| all.get(key))),
        Scope::Branch(branch) => copies(all.by(Account::BY_BRANCH, branch)),
        Scope::Branches(first, end) => {
            let range = || all.range(Account::BY_BRANCH, first..end);
            let rows = paged(|last| match last {
                None => range().take(PAGE).collect(),
                Some(last) => range().after(last).take(PAGE).collect(),
            });
            in_key_order(copies(rows), |row| (row.branch, 0, row.id))
        }
        Scope::All => {
            let rows = copies(all.iter());
            assert_eq!(rows.len(), all.len(), "a view miscounts its rows");
            rows
        }
    })
}

/// A range is read backward here, and a branch as a prefix of a compound index.
pub(super) fn select_replicas(view: &View, tables: &Tables, scope: &Scope) -> Result<Vec<Account>> {
    let all = view.table(&tables.replicas)?;
    let by_stamp = |row: &Account| (row.branch, row.stamp, row.id);
    Ok(match *scope {
        Scope::Keys(ref keys) => copies(keys.iter().filter_map(|key| all.get(key))),
        Scope::Branch(branch) => {
            in_key_order(copies(all.prefix(Replica::BY_BRANCH_AND_STAMP, branch)), by_stamp)
        }
        Scope::Branches(first, end) => {
            let range = || all.range(Replica::BY_BRANCH_AND_STAMP, first..end).rev();
            let rows = paged(|last| match last {
                None => range().take(PAGE).collect(),
                Some(last) => range().after(last).take(PAGE).collect(),
            });
            in_key_order(copies(rows.into_iter().rev()), by_stamp)
        }
        Scope::All => copies(all.iter()),
    })
}

/// `page` gives the rows after one, or the first rows.
fn paged<'v, R>(page: impl Fn(Option<&R>) -> Vec<&'v Arc<R>>) -> Vec<&'v Arc<R>> {
    let mut rows = page(None);
    while let Some(next) = rows.last().map(|last| page(Some(last))).filter(|it| !it.is_empty()) {
        rows.extend(next);
        assert!(rows.len() <= KEYS as usize, "the pages of a range never end");
    }
    rows
}

/// Panics, which is an alarm, unless the rows came in the order of their index.
fn in_key_order(mut rows: Vec<Account>, place: fn(&Account) -> (i64, i64, i64)) -> Vec<Account> {
    assert!(rows.is_sorted_by_key(place), "a range is out of order: {rows:?}");
    rows.sort_by_key(|row| row.id);
    rows
}
